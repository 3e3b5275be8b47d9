"""Names that have moved to `pymc_ggm.inference.saem`."""

from pymc_ggm.inference.saem import BLOCK, Maximizer, Path, SaemResult, conclude, follow_schedule

__all__ = ["BLOCK", "Maximizer", "Path", "SaemResult", "conclude", "follow_schedule"]
