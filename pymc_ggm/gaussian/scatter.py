"""All that a sampler of graphs needs to know of the rows: their scatter, and any hidden factors.

Loadings have one row a factor. With K the graph's precision, that row is normal with the covariance
``s * inv(K)``, and its scale s is inverse gamma. Its *strength* ``row @ K @ row`` is the ratio of
signal to noise in the best measure of the factor that a row of data gives.
"""

import math
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

# With so heavy a tail, a factor that the data need is hardly shrunk.
_SCALE_SHAPE = 0.5
# A factor that they do not need idles near this share of the least strength that shows.
_IDLE_SHARE = 0.04


class Scatter(NamedTuple):
    """Rows whose likelihood is ``det(K)**(n / 2) * exp(-trace(K @ matrix) / 2)``."""

    matrix: np.ndarray
    n: float


class ScalePrior(NamedTuple):
    """The inverse gamma prior on each factor's scale."""

    shape: float
    rate: float

    @classmethod
    def of(cls, n_nodes: int, n_rows: float) -> "ScalePrior":
        return cls(_SCALE_SHAPE, _IDLE_SHARE * math.sqrt(n_nodes / n_rows) / n_nodes / 2)


class Factored(NamedTuple):
    """A precision, loadings with their prior, and the scatter of rows that hold the factors."""

    precision: np.ndarray
    loadings: np.ndarray
    prior: ScalePrior
    scatter: Scatter


@runtime_checkable
class MovesWithFactors(Protocol):
    """A sampler of graphs that can move together with the loadings."""

    def move_with_factors(
        self, factored: Factored, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give a new precision and loadings, with the scores and the scales integrated out."""


def live_strength(n_nodes: int, n_rows: float) -> float:
    """Give the strength above which a factor counts as live.

    Below ``sqrt(p / n)`` a factor cannot be told from noise, and with few variables that limit is
    blurred over a relative width of about ``p**(-1 / 3)``.
    """
    return math.sqrt(n_nodes / n_rows) * (1 + 2 / n_nodes ** (1 / 3))


def marginal_precision(precision: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """Give the precision of rows whose factors are not known."""
    pulls = to_pulls(precision, loadings)
    return precision - pulls.T @ pulls


def to_pulls(precision: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """Give the B for which the rows' precision is ``precision - B.T @ B``."""
    weighted = loadings @ precision
    return _power(np.eye(len(loadings)) + weighted @ loadings.T, -0.5) @ weighted


def to_loadings(precision: np.ndarray, pulls: np.ndarray) -> np.ndarray:
    """Undo `to_pulls`."""
    solved = np.linalg.solve(precision, pulls.T).T
    return _power(np.eye(len(pulls)) - solved @ pulls.T, -0.5) @ solved


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**exponent) @ vectors.T
