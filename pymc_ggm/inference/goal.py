"""A name that has moved to `pymc_ggm.inference.run`."""

from pymc_ggm.inference.run import Goal

__all__ = ["Goal"]
