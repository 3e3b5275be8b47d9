"""Empirical Bayes estimates by stochastic approximation EM."""
