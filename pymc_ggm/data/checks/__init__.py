"""Tests of what the model assumes of its rows: one file a test, and `review` to run them all."""
