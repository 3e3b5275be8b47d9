"""The mathematics of the hyper-inverse-Wishart model."""
