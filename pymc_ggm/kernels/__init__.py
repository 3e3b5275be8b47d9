"""Compiled Markov kernels on graphs: one module a move, and tempering over them."""
