"""Donnet and Marin's Algorithm 3: add edges where the empirical precision is large.

It is the move of `add_delete`, with weights ``|K_ij|`` for additions and their inverses for
deletions.
"""

from collections.abc import Sequence

import numpy as np

from pymc_ggm.gaussian.score import Evidence

# No weight strays further than this factor from the mean, so every legal move stays possible.
_WEIGHT_RANGE = 1e3


def data_driven_weights(evidence: Sequence[Evidence], n_nodes: int) -> np.ndarray:
    """Give Algorithm 3's weights, by direction and pair.

    K inverts the scatter plus the prior's location, which exists also where n <= p.
    """
    strength = np.zeros((n_nodes, n_nodes))
    for data in evidence:
        strength += data.n * np.abs(np.linalg.inv(data.posterior_location))
    mean = strength[np.triu_indices(n_nodes, 1)].mean()
    strength = np.clip(strength / (mean or 1.0), 1 / _WEIGHT_RANGE, _WEIGHT_RANGE)
    return np.stack([1 / strength, strength])
