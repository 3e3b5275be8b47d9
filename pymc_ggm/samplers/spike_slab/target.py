"""The posterior over precisions with zeros, as the kernels see it.

With ``K_ij = sqrt(c_i c_j) L_ij``, the prior weighs a positive definite L by
``det(L)**(SHAPE / 2 - 1) * exp(-trace(L) / 2)``, and each of its edges by ``r / (1 - r)`` times a
normal density with the standard deviation ``SHAPE * tau``. The scale ``c_j`` is inverse gamma with
the shape 2 and the mean ``1 / (SHAPE * variance_j)``.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pymc_ggm.compiled.vectors import padded

if TYPE_CHECKING:  # A real import would tie the compiled kernels to the source of the prior.
    from pymc_ggm.chordal.constraints import GraphPrior

# The diagonal of L lies near this, so tau is on the scale of a partial correlation.
SHAPE = 10.0
# With a heavier tail on the scales, few rows leave a precision too large to predict new ones well.
# At this shape an inverse gamma's scale is also its mean.
SCALE_SHAPE = 2.0

# Exponents are cut here, where the other choice has no chance that a float could hold beside 1.
# The odds of a required edge outweigh even that, and still do not overflow.
LARGEST_EXPONENT, REQUIRED_ODDS = 200.0, 1e150


class Target(NamedTuple):
    """``odds`` has padded rows, and is 0 wherever there can be no edge."""

    scatter: np.ndarray
    n: float
    odds: np.ndarray
    slab: float
    scale_rates: np.ndarray


def scale_rates(variances: Any) -> Any:
    """Give the inverse gamma's scale for each node. The map is its own inverse."""
    return 1 / (SHAPE * variances)


def prior_odds(prior: "GraphPrior") -> np.ndarray:
    """Lay out each pair's ``r / (1 - r)``, and the constraints."""
    n_nodes, r = prior.n_nodes, np.asarray(prior.r, float)
    odds = np.zeros((n_nodes, padded(n_nodes)))
    square = odds[:, :n_nodes]
    square[:] = r / (1 - r)
    square[prior.constraints.required] = REQUIRED_ODDS
    square[prior.constraints.forbidden] = 0.0
    np.fill_diagonal(square, 0.0)
    return odds
