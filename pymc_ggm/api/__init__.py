"""The calls that sample or simulate, and the command line."""
