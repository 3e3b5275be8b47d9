"""A checked table, and the checks of arguments."""
