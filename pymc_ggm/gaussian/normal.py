"""One Gaussian, and the distribution that a draw of a result gives it."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from pymc_ggm.chordal.ordering import Families
from pymc_ggm.compiled.jit import compiled
from pymc_ggm.gaussian import hiw
from pymc_ggm.gaussian.hiw import collapsed_log_density, color_noise, squared_distances


class Entries(NamedTuple):
    """A precision's diagonal, and its ``values`` on the edges from ``first`` to ``second``."""

    diagonal: np.ndarray
    first: np.ndarray
    second: np.ndarray
    values: np.ndarray

    def partial_correlations(self) -> np.ndarray:
        root = np.sqrt(self.diagonal)
        return -self.values / root[self.first] / root[self.second]


class Gaussian(ABC):
    """A centred Gaussian whose precision is zero off a graph."""

    @abstractmethod
    def entries(self) -> Entries: ...

    @abstractmethod
    def precision(self) -> np.ndarray: ...

    @abstractmethod
    def covariance(self) -> np.ndarray: ...

    @abstractmethod
    def log_determinant(self) -> float:
        """That of the precision."""

    @abstractmethod
    def squared_distances(self, rows: np.ndarray) -> np.ndarray:
        """Give ``x' K x`` for each row."""

    @abstractmethod
    def color(self, noise: np.ndarray) -> np.ndarray:
        """Turn (n, p) standard normal noise into rows."""

    @abstractmethod
    def widened(self, factor: float) -> "Gaussian":
        """Multiply the covariance by a factor."""

    def log_density(self, rows: np.ndarray) -> np.ndarray:
        constant = self.log_determinant() - rows.shape[1] * math.log(2 * math.pi)
        return (constant - self.squared_distances(rows)) / 2


class MatrixDistribution(Protocol):
    """The distribution of the Gaussian, given one draw of all else."""

    def draw(self, rng: np.random.Generator) -> Gaussian: ...

    def add_mean_precision(self, weight: float, total: np.ndarray) -> None: ...

    def log_density(self, rows: np.ndarray) -> np.ndarray:
        """Score each centred row alone, with the Gaussian integrated out."""


@dataclass(frozen=True, eq=False)
class ChordalGaussian(Gaussian):
    """A Gaussian as regressions along a perfect order, which needs no factorisation."""

    regressions: hiw.Regressions

    def entries(self) -> Entries:
        _, order, start, parents = self.regressions.families
        children, precision = np.repeat(order, np.diff(start)), self.precision()
        return Entries(precision.diagonal(), children, parents, precision[children, parents])

    def precision(self) -> np.ndarray:
        return hiw.precision_of(self.regressions)

    def covariance(self) -> np.ndarray:
        return hiw.covariance_of(self.regressions)

    def log_determinant(self) -> float:
        return float(np.log(self.regressions.precisions).sum())

    def squared_distances(self, rows: np.ndarray) -> np.ndarray:
        return squared_distances(self.regressions, rows)

    def color(self, noise: np.ndarray) -> np.ndarray:
        return color_noise(self.regressions, noise)

    def widened(self, factor: float) -> "ChordalGaussian":
        precisions = self.regressions.precisions / factor
        return ChordalGaussian(self.regressions._replace(precisions=precisions))


class CollapsedPrecision(NamedTuple):
    """The distribution of a precision that the sampler integrated out."""

    families: Families
    df: float
    location: np.ndarray

    def draw(self, rng: np.random.Generator) -> Gaussian:
        return ChordalGaussian(hiw.draw_regressions(*self, rng))

    def add_mean_precision(self, weight: float, total: np.ndarray) -> None:
        hiw.add_mean_precision(*self, weight, total)

    def log_density(self, rows: np.ndarray) -> np.ndarray:
        return collapsed_log_density(*self, rows)


@dataclass(frozen=True, eq=False)
class SparseGaussian(Gaussian):
    """A Gaussian on any graph. Its precision was kept, so it is its own `MatrixDistribution`."""

    sparse: Entries

    @classmethod
    def of(cls, precision: np.ndarray) -> "SparseGaussian":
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
        inverse = cho_solve((self._factor, True), np.eye(len(self._factor)), check_finite=False)
        return (inverse + inverse.T) / 2

    def log_determinant(self) -> float:
        return float(2 * np.log(self._factor.diagonal()).sum())

    def squared_distances(self, rows: np.ndarray) -> np.ndarray:
        return ((rows @ self._factor) ** 2).sum(axis=1)

    def color(self, noise: np.ndarray) -> np.ndarray:
        return solve_triangular(self._factor.T, noise.T, check_finite=False).T

    def widened(self, factor: float) -> "SparseGaussian":
        diagonal, first, second, values = self.sparse
        return replace(self, sparse=Entries(diagonal / factor, first, second, values / factor))

    def draw(self, rng: np.random.Generator) -> Gaussian:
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
