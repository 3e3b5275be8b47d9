"""The posterior over precisions with zeros, as the kernels see it.

With ``K_ij = sqrt(c_i c_j) L_ij``, the prior weighs a positive definite L with k edges by

    r**k (1 - r)**(m - k)  det(L)**(eta - 1)  exp(-tr(L) / 2)  prod Normal(L_ij; 0, 2 eta tau),

where the product is over the edges. The family is that of Wang (2015), with a point mass as in
Sulem, Jewson and Rossell (2025). Under a flat slab, a lone pair's correlation is LKJ(eta). The
scale ``c_j`` is inverse gamma, with the shape ``min(1 + eta / 5, 2)`` and the scale
``1 / (2 eta variance_j)``.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_ggm.compiled.vectors import padded

# Above this eta the determinant shrinks strong correlations.
DEFAULT_ETA = 1.0

# Exponents are cut here, where the other choice has no chance that a float could hold beside 1.
# The odds of a required edge outweigh even that, and still do not overflow.
LARGEST_EXPONENT, REQUIRED_ODDS = 200.0, 1e150


class Target(NamedTuple):
    """A pair has the prior odds ``odds * odds_factor``, so that a drawn r changes one number.

    ``odds`` has padded rows, and is 0 wherever there can be no edge. ``df`` is twice eta, and
    ``slab`` is the slab's standard deviation, ``df * tau``.
    """

    scatter: np.ndarray
    n: float
    odds: np.ndarray
    odds_factor: float
    slab: float
    df: float
    scale_shape: float
    scale_rates: np.ndarray


def scale_shape(eta: float) -> float:
    """Give the inverse gamma's shape. A heavy tail lets others nearly determine a variable."""
    return min(1 + float(eta) / 5, 2.0)


def scale_rates(variances: Any, eta: float) -> Any:
    """Give the inverse gamma's scale for each node. The map is its own inverse."""
    return 1 / (2 * eta * variances)


def prior_odds(r: float | np.ndarray, required: np.ndarray, forbidden: np.ndarray) -> np.ndarray:
    """Lay out each pair's ``r / (1 - r)``, and the constraints."""
    n_nodes = len(required)
    odds = np.zeros((n_nodes, padded(n_nodes)))
    square = odds[:, :n_nodes]
    square[:] = r / (1 - r)
    square[required], square[forbidden] = REQUIRED_ODDS, 0.0
    np.fill_diagonal(square, 0.0)
    return odds
