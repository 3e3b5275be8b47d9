"""Summaries, diagnostics and plots of a result."""
