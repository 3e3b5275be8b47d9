"""One Gaussian, and the distribution that a draw of a result gives it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpotri

from pymc_ggm.chordal.ordering import Families
from pymc_ggm.compiled.jit import compiled
from pymc_ggm.gaussian import hiw
from pymc_ggm.gaussian.hiw import collapsed_log_density


class Entries(NamedTuple):
    """A precision's diagonal, and its ``values`` on the edges from ``first`` to ``second``."""

    diagonal: np.ndarray
    first: np.ndarray
    second: np.ndarray
    values: np.ndarray

    def partial_correlations(self) -> np.ndarray:
        root = np.sqrt(self.diagonal)
        return -self.values / root[self.first] / root[self.second]


class MatrixDistribution(Protocol):
    """The distribution of the Gaussian, given one draw of all else."""

    def draw(self, rng: np.random.Generator) -> "Gaussian": ...

    def add_mean_precision(self, weight: float, total: np.ndarray) -> None: ...

    def log_density(self, rows: np.ndarray) -> np.ndarray:
        """Score each centred row alone, with the Gaussian integrated out."""


class CollapsedPrecision(NamedTuple):
    """The distribution of a precision that the sampler integrated out."""

    families: Families
    df: float
    location: np.ndarray

    def draw(self, rng: np.random.Generator) -> "Gaussian":
        regressions = hiw.draw_regressions(*self, rng)
        _, order, start, parents = self.families
        children, precision = np.repeat(order, np.diff(start)), hiw.precision_of(regressions)
        values = precision[children, parents]
        return Gaussian(Entries(precision.diagonal().copy(), children, parents, values))

    def add_mean_precision(self, weight: float, total: np.ndarray) -> None:
        hiw.add_mean_precision(*self, weight, total)

    def log_density(self, rows: np.ndarray) -> np.ndarray:
        return collapsed_log_density(*self, rows)


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A centred Gaussian with zeros off a graph. If it was kept, it is a `MatrixDistribution`."""

    sparse: Entries

    @classmethod
    def of(cls, precision: np.ndarray) -> "Gaussian":
        """Give the Gaussian of a precision, whose zeros are the graph's."""
        first, second = np.nonzero(np.triu(precision, 1))
        return cls(Entries(precision.diagonal(), first, second, precision[first, second]))

    def entries(self) -> Entries:
        return self.sparse

    def precision(self) -> np.ndarray:
        total = np.zeros((len(self.sparse.diagonal),) * 2)
        self.add_mean_precision(1.0, total)
        return total

    @cached_property
    def _factor(self) -> np.ndarray:
        return np.linalg.cholesky(self.precision())

    def covariance(self) -> np.ndarray:
        lower = dpotri(self._factor, lower=True)[0]
        return lower + np.tril(lower, -1).T

    def log_determinant(self) -> float:
        """That of the precision."""
        return float(2 * np.log(self._factor.diagonal()).sum())

    def log_density(self, rows: np.ndarray) -> np.ndarray:
        constant = self.log_determinant() - rows.shape[1] * math.log(2 * math.pi)
        return (constant - ((rows @ self._factor) ** 2).sum(axis=1)) / 2

    def color(self, noise: np.ndarray) -> np.ndarray:
        """Turn (n, p) standard normal noise into rows."""
        return solve_triangular(self._factor.T, noise.T, check_finite=False).T

    def widened(self, factor: float) -> "Gaussian":
        """Multiply the covariance by a factor."""
        diagonal, first, second, values = self.sparse
        return replace(self, sparse=Entries(diagonal / factor, first, second, values / factor))

    def draw(self, rng: np.random.Generator) -> "Gaussian":
        return self

    def add_mean_precision(self, weight: float, total: np.ndarray) -> None:
        diagonal, first, second, values = self.sparse
        total[np.diag_indices_from(total)] += weight * diagonal
        total[first, second] += weight * values
        total[second, first] += weight * values


@compiled(fastmath={"contract"}, _nrt=False)
def sweep(matrix: np.ndarray, position: int) -> None:
    """Apply the sweep operator to a symmetric matrix, or undo it (Goodnight 1979).

    Sweeping every position of a positive definite matrix leaves minus its inverse.
    """
    line, pivot = matrix[position], matrix[position, position]
    for a in range(len(line)):
        if a != position:
            factor, row = line[a] / pivot, matrix[a]
            for b in range(len(line)):
                row[b] -= factor * line[b]
    for a in range(len(line)):
        matrix[a, position] = line[a] = line[a] / abs(pivot)
    matrix[position, position] = -1 / pivot
