"""What one group's rows say of each partial correlation, as a normal likelihood.

The draws cannot say it. They hold nothing about the size of an absent edge, and a decomposable
graph has edges, and lacks others, only because it must be chordal.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_ggm.compiled.jit import compiled
from pymc_ggm.data.design import damped, rough_fit
from pymc_ggm.data.table import Table
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.posterior.base import Posterior
from pymc_ggm.posterior.draws import Gaussians
from pymc_ggm.rows.protocol import BySubject, RowModel
from pymc_ggm.summaries.pairing import Influences, moderated

# Keeps a block invertible where columns are collinear.
_RIDGE = 1e-9


@compiled()
def local_partials(
    correlation: np.ndarray,
    graph: np.ndarray,
    n_rows: float,
    ends: np.ndarray,
    sharpens: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Give estimates for the pairs with these (2, pair) ends, and the rows that each is worth.

    The pair itself is free, edge or not. Where ``sharpens`` holds, its ends' other zeros in the
    graph sharpen the estimate, as they would that of maximum likelihood. A pair with too many
    neighbours is worth no rows.
    """
    n_nodes = len(graph)
    estimates, worth = np.zeros(ends.shape)
    members = np.empty(n_nodes, np.int64)
    for pair in range(len(sharpens)):
        i, j = ends[0, pair], ends[1, pair]
        members[0], members[1], size = i, j, 2
        for other in range(n_nodes):
            if (graph[i, other] | graph[j, other]) and other != i and other != j:
                members[size] = other
                size += 1
        if n_rows > size + 1:
            estimates[pair], efficiency = _sharpened(
                correlation, graph, members[:size], sharpens[pair]
            )
            worth[pair] = (n_rows - size - 1) * efficiency
    return estimates, worth


@compiled()
def _sharpened(
    correlation: np.ndarray, graph: np.ndarray, members: np.ndarray, uses_zeros: bool
) -> tuple[float, float]:
    """Regress the first two members' estimate on those of their entries that should be 0.

    Estimates of a precision K have ``n Cov(K_ab, K_cd) = K_ac K_bd + K_ad K_bc``.
    """
    size = len(members)
    k, zeros, n_zeros = np.empty((size, size)), np.empty((size, 2), np.int64), 0
    for a in range(size):
        for b in range(size):
            k[a, b] = correlation[members[a], members[b]] + _RIDGE * (a == b)
        is_common = graph[members[0], members[a]] and graph[members[1], members[a]]
        if uses_zeros and a >= 2 and not is_common:
            zeros[n_zeros, 0], zeros[n_zeros, 1] = graph[members[0], members[a]] != 0, a
            n_zeros += 1
    _invert(k)
    roots = np.sqrt(np.diag(k))
    for a in range(size):
        for b in range(size):
            k[a, b] /= roots[a] * roots[b]

    among, with_estimate = np.empty((n_zeros, n_zeros)), np.empty(n_zeros)
    for row in range(n_zeros):
        a, b = zeros[row]
        scales = k[0, a] * k[0, b] + k[1, a] * k[1, b]
        with_estimate[row] = k[0, 1] * scales - k[0, a] * k[1, b] - k[0, b] * k[1, a]
        for column in range(n_zeros):
            c, d = zeros[column]
            among[row, column] = k[a, c] * k[b, d] + k[a, d] * k[b, c] + _RIDGE * (row == column)
    _invert(among)
    estimate, variance = -k[0, 1], (1 - k[0, 1] ** 2) ** 2
    left = variance
    for row in range(n_zeros):
        for column in range(n_zeros):
            slope = with_estimate[row] * among[row, column]
            estimate -= slope * k[zeros[column, 0], zeros[column, 1]]
            left -= slope * with_estimate[column]
    return estimate, variance / left if left > 0 else 1.0


@compiled()
def _invert(matrix: np.ndarray) -> None:
    """Invert a positive definite matrix in place, by Gauss and Jordan's elimination."""
    size = len(matrix)
    for pivot in range(size):
        scale, matrix[pivot, pivot] = 1 / matrix[pivot, pivot], 1.0
        for column in range(size):
            matrix[pivot, column] *= scale
        for row in range(size):
            if row != pivot:
                factor, matrix[row, pivot] = matrix[row, pivot], 0.0
                for column in range(size):
                    matrix[row, column] -= factor * matrix[pivot, column]


_MEAN_SAMPLES = 200
_BURN_IN, _FEWEST_UPDATES, _MOST_UPDATES, _USUAL_EFFORT = 40, 300, 1000, 2.0
# The sum over pairs of their neighbours cubed, which takes a few seconds.
_MOST_LOCAL_WORK = 2e9
# With less of the information than this, a pair is as good as unobserved.
_LEAST_SEEN = 0.1
# The share is measured for the plain estimate. A sharpened one has another, unless both are near 1.
_MOSTLY_SEEN = 0.8
_NO_ROWS = 1e-6
_LARGEST_PARTIAL = 1 - 1e-6
_FEWEST_FOR_KURTOSIS = 20


@dataclass(frozen=True)
class Likelihoods:
    """Normal likelihoods by pair, on Fisher's scale. They unpack as (estimate, variance)."""

    estimate: np.ndarray
    variance: np.ndarray
    # That of its errors with those of the group that it is compared with.
    correlation: np.ndarray | float = 0.0

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.estimate, self.variance))

    @classmethod
    def unknown(cls, n_pairs: int) -> "Likelihoods":
        return cls(np.full(n_pairs, np.nan), np.ones(n_pairs))

    def correlated(self, correlation: np.ndarray) -> "Likelihoods":
        return replace(self, correlation=correlation)

    def _covariance(self, other: "Likelihoods") -> np.ndarray:
        return self.correlation * np.sqrt(self.variance * other.variance)

    def less(self, other: "Likelihoods") -> "Likelihoods":
        variance = self.variance + other.variance - 2 * self._covariance(other)
        return Likelihoods(self.estimate - other.estimate, variance)

    def pooled_with(self, other: "Likelihoods") -> "Likelihoods":
        gap, covariance = self.less(other), self._covariance(other)
        share = (other.variance - covariance) / gap.variance
        variance = (self.variance * other.variance - covariance**2) / gap.variance
        return Likelihoods(other.estimate + share * gap.estimate, variance)

    def given_none_in(self, other: "Likelihoods") -> "Likelihoods":
        """Take out the error that the other group shows, if its true value is 0."""
        slope = self._covariance(other) / other.variance
        return Likelihoods(
            self.estimate - slope * other.estimate, self.variance - slope**2 * other.variance
        )


class PairEvidence(NamedTuple):
    """The rows' mean scatter at the partial correlations ``at``.

    ``seen`` is the share of a pair's information that does not lie in unknowns of the rows, such
    as missing cells or latent values. Heavy tails, or subjects who differ more than the model
    says, multiply variances by ``inflation``. Where rows belong to persons, ``influences`` are
    theirs on each entry of a flattened matrix.
    """

    scatter: Scatter
    at: np.ndarray
    seen: np.ndarray
    inflation: float | np.ndarray
    influences: Influences | None = None

    @classmethod
    def of_scatter(cls, scatter: Scatter, kurtosis: float) -> "PairEvidence":
        """Take a scatter as seen in full."""
        return cls(scatter, np.zeros_like(scatter.matrix), np.ones_like(scatter.matrix), kurtosis)

    def reordered(self, order: np.ndarray) -> "PairEvidence":
        block = np.ix_(order, order)
        scatter = self.scatter._replace(matrix=self.scatter.matrix[block])
        inflation = np.broadcast_to(self.inflation, self.at.shape)[block]
        entries = np.arange(self.at.size).reshape(self.at.shape)[block].ravel()
        influences = self.influences and self.influences.reordered(entries)
        return PairEvidence(scatter, self.at[block], self.seen[block], inflation, influences)

    def influences_on_pairs(self) -> Influences | None:
        pairs = np.flatnonzero(np.tri(len(self.at), k=-1).T)
        return self.influences and self.influences.reordered(pairs)

    def likelihoods(self, graph: np.ndarray, chosen: np.ndarray | None = None) -> Likelihoods:
        """Give all pairs' likelihoods or the chosen ones', if the other edges lie in the graph."""
        ends = np.array(np.triu_indices(len(graph), 1))
        ends = ends if chosen is None else ends[:, chosen]
        pairs = (ends[0], ends[1])
        seen = np.clip(self.seen[pairs], _LEAST_SEEN, 1)
        estimates, worth = _estimates(self.scatter, graph, ends, seen > _MOSTLY_SEEN)
        estimate, at = np.arctanh(
            np.clip([estimates, self.at[pairs]], -_LARGEST_PARTIAL, _LARGEST_PARTIAL)
        )
        # The unknowns were drawn at `at`, and pull the estimate that way by their share.
        inflation = np.broadcast_to(self.inflation, self.at.shape)[pairs]
        worth = np.where(seen > _LEAST_SEEN, worth * seen / inflation, 0)
        return Likelihoods(at + (estimate - at) / seen, 1 / np.maximum(worth, _NO_ROWS))


def _estimates(
    scatter: Scatter, graph: np.ndarray, ends: np.ndarray, sharpens: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate pairs given their neighbours or, where those are too many, given all variables."""
    correlation, n_rows = unit_diagonal(scatter.matrix), float(scatter.n)
    sizes = graph.sum(axis=0)[ends].sum(axis=0).astype(int) + 2
    work = np.cumsum(np.bincount(sizes) * np.arange(sizes.max() + 1.0) ** 3)
    is_local = work[sizes] <= _MOST_LOCAL_WORK
    estimates, worth = np.zeros(ends.shape)
    local = np.ascontiguousarray(ends[:, is_local]), sharpens[is_local]
    estimates[is_local], worth[is_local] = local_partials(
        correlation, graph.astype(np.int8), n_rows, *local
    )
    if not is_local.all() and n_rows > len(graph) + 1:
        partials = -unit_diagonal(np.linalg.inv(correlation + 1e-9 * np.eye(len(graph))))
        estimates[~is_local], worth[~is_local] = (
            partials[*ends[:, ~is_local]],
            n_rows - len(graph) - 1,
        )
    return estimates, worth


def pair_evidence(
    posterior: Posterior, gaussians: Gaussians, rng: np.random.Generator, thoroughness: float = 1.0
) -> PairEvidence | None:
    """Read one data set's rows, with any unknowns in them averaged out (Louis 1982).

    None if the result does not hold the rows, or their law.
    """
    try:
        model, gaussian_rows = posterior.row_model(gaussians)
    except ValueError:
        return None
    n_nodes = gaussians.graphs.n_nodes
    precision, selection = np.zeros((n_nodes, n_nodes)), gaussians.select(None, _MEAN_SAMPLES)
    for _, law in gaussians.laws(selection):
        law.add_mean_precision(1 / (gaussians.graphs.n_chains * len(selection)), precision)
    if model.is_fixed:
        scatter, seen = model.scatter(), np.ones_like(precision)
    else:
        scatter, seen = _averaged(model, precision, rng, thoroughness)
    partial = -unit_diagonal(precision)
    if scatter.matrix.ndim == 2:
        kurtosis = 1.0 if gaussian_rows is None else _kurtosis(gaussian_rows, precision)
        has_persons = posterior.group_labels and posterior.table.persons
        influences = _of_rows(posterior.table, precision) if has_persons else None
        return PairEvidence(scatter, partial, seen, kurtosis, influences)
    assert gaussians.design is not None
    scores = _scores(scatter.matrix, precision)
    expected = scatter.n * np.maximum(seen, _LEAST_SEEN) * np.maximum((1 - partial**2) ** 2, 1e-12)
    shown = len(scores) * scores.var(axis=0, ddof=1) / expected
    flat = scores.reshape(len(scores), -1)
    influences = Influences(gaussians.design.subjects, lambda at: flat[:, at], shown.ravel())
    total = Scatter(scatter.matrix.sum(axis=0), scatter.n)
    return PairEvidence(total, partial, seen, moderated(shown, len(scores)), influences)


def _scores(scatters: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """To first order, these over the rows are the errors of the estimated partial correlations."""
    to_residuals = precision / np.sqrt(precision.diagonal())
    residual = to_residuals.T @ scatters @ to_residuals
    squares = np.einsum("...ii->...i", residual)
    return residual - unit_diagonal(precision) * (squares[..., None] + squares[..., None, :]) / 2


def _of_rows(table: Table, precision: np.ndarray) -> Influences:
    """Give each row's `_scores`, but only for the entries that are asked for."""
    assert table.rows is not None and table.persons is not None
    rows = table.rows if table.design is None else rough_fit(table.rows, table.design).deviations
    if table.design is not None and table.design.family == "student_t":
        rows = damped(rows)
    residuals = np.nan_to_num(rows) @ (precision / np.sqrt(precision.diagonal()))
    unit = unit_diagonal(precision).ravel()

    def on(entries: np.ndarray) -> np.ndarray:
        one, two = (residuals[:, ends] for ends in np.divmod(entries, len(precision)))
        return one * two - unit[entries] * (one**2 + two**2) / 2

    return Influences(table.persons, on)


def _averaged(
    model: RowModel, precision: np.ndarray, rng: np.random.Generator, thoroughness: float
) -> tuple[Scatter, np.ndarray]:
    """The information in the unknowns shows as the variance that they give an estimate.

    The scatter is a stack by subject, if the model gives one.
    """

    def next_scatter() -> Scatter:
        if isinstance(model, BySubject) and (own := model.subject_scatters(precision, rng)):
            return own
        model.update(precision, rng)
        return model.scatter()

    for _ in range(_BURN_IN):
        is_stack = next_scatter().matrix.ndim == 3
    n_updates = _USUAL_EFFORT / (model.effort + 1e-10 * len(precision) ** 3)
    # Little of a stack is unseen, so a few updates measure it.
    n_updates = (
        _FEWEST_UPDATES / 2 if is_stack else np.clip(n_updates, _FEWEST_UPDATES, _MOST_UPDATES)
    )
    n_updates = int(thoroughness * n_updates)
    total, n_rows, (sums, squares) = np.zeros(()), 0.0, np.zeros((2, *precision.shape))
    for _ in range(n_updates):
        matrix, n = next_scatter()
        estimate = _scores(matrix.sum(axis=0) if is_stack else matrix, precision) / n
        total, n_rows = total + matrix, n_rows + n / n_updates
        sums, squares = sums + estimate, squares + estimate**2
    variance = (squares - sums**2 / n_updates) / (n_updates - 1)
    unseen = n_rows * variance / np.maximum((1 - unit_diagonal(precision) ** 2) ** 2, 1e-12)
    return Scatter(total / n_updates, n_rows), 1 - unseen


def _kurtosis(rows: np.ndarray, precision: np.ndarray) -> float:
    """Give Mardia's kurtosis as a multiple of a Gaussian's, and at least 1."""
    rows = rows[~np.isnan(rows).any(axis=1)]
    if len(rows) < _FEWEST_FOR_KURTOSIS:
        return 1.0
    distances, n_nodes = ((rows @ precision) * rows).sum(axis=1), len(precision)
    return max(float(np.mean(distances**2) / distances.mean() ** 2 * n_nodes / (n_nodes + 2)), 1.0)


def unit_diagonal(matrix: np.ndarray) -> np.ndarray:
    roots = np.sqrt(matrix.diagonal())
    return matrix / np.outer(roots, roots)
