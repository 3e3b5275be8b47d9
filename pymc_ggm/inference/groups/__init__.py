"""Several groups whose graphs are related, sampled as one chain."""
