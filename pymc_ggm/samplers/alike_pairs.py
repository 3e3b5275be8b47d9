"""Pairs that a prior cannot tell apart."""

import numpy as np

from pymc_ggm.chordal.prior import GraphPrior


def pool_alike_pairs(sampled: np.ndarray, prior: GraphPrior) -> np.ndarray:
    """Average over pairs that the prior cannot tell apart, which removes most of the noise."""
    constraints = prior.constraints
    traits = 2.0 * constraints.required + 4.0 * constraints.forbidden
    if isinstance(prior.r, np.ndarray):
        traits += prior.r
    # Nodes with equal rows can trade places, whatever stands on the diagonal.
    np.fill_diagonal(traits, np.median(traits, axis=1))
    seen: dict[bytes, int] = {}
    kind = np.array([seen.setdefault(row.tobytes(), len(seen)) for row in traits])
    block = kind[:, None] * len(seen) + kind
    np.fill_diagonal(block, len(seen) ** 2)
    totals, sizes = np.bincount(block.ravel(), sampled.ravel()), np.bincount(block.ravel())
    return totals[block] / sizes[block]
