"""The one-call job and the command line."""
