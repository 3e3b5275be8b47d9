"""Checks of what the model assumes of its rows. `review.CHECKS` lists them."""
