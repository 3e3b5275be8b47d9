"""What one group's rows say of each partial correlation, as a normal likelihood.

The draws cannot say it. They hold nothing about the size of an absent edge, and a decomposable
graph has edges, and lacks others, only because it must be chordal.

To first order an estimate's error is a sum of one influence a person. The correlation of two
groups' errors is that of these influences, with 0 for a person who is not in a group.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtri

from pymc_ggm.compiled.jit import compiled
from pymc_ggm.gaussian.normal import sweep
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.posterior.base import Gaussians
from pymc_ggm.rows.protocol import RowModel

_LARGEST_CORRELATION, _FEWEST_SHARED = 0.98, 5
_CELLS_AT_ONCE, _SAMPLES_A_SLOPE = 2_000_000, 5
# An effect that fewer draws than this share hold is as good as fixed.
_RARE = 0.01
# The model's own variance counts as so many subjects, beside that which the subjects show.
_MODEL_WORTH = 10
# Keeps a block invertible where columns are collinear.
_RIDGE = 1e-9
_MEAN_SAMPLES = 200
_BURN_IN, _FEWEST_UPDATES, _MOST_UPDATES, _USUAL_EFFORT = 40, 150, 1000, 2.0
# The sum over pairs of their neighbours cubed, which takes a few seconds.
_MOST_LOCAL_WORK = 2e9
# With less of the information than this, a pair is as good as unobserved.
_LEAST_SEEN = 0.1
# The share is measured for the plain estimate. A sharpened one has another, unless both are near 1.
_MOSTLY_SEEN = 0.8
_NO_ROWS = 1e-6
_LARGEST_PARTIAL = 1 - 1e-6
_FEWEST_FOR_KURTOSIS = 20


def moderated(inflation: np.ndarray, n_subjects: int) -> np.ndarray:
    """Shrink a factor on a variance that so many subjects show towards 1, and keep it above."""
    return np.maximum(1 + (inflation - 1) * (n_subjects - 1) / (n_subjects - 1 + _MODEL_WORTH), 1)


class Influences(NamedTuple):
    """``on`` takes the positions of effects, and gives influences by (person, effect).

    Where persons are subjects who differ, ``inflation`` is each effect's variance as they show it,
    over that of the model.
    """

    persons: tuple[Hashable, ...]
    on: Callable[[np.ndarray], np.ndarray]
    inflation: np.ndarray | None = None

    def reordered(self, places: np.ndarray) -> "Influences":
        inflation = None if self.inflation is None else self.inflation[places]
        return Influences(self.persons, lambda effects: self.on(places[effects]), inflation)

    def widened(self, effects: sparse.csr_array, measures: np.ndarray) -> np.ndarray:
        """Spread draws of functions of the effects as far as the subjects show them to vary.

        The model has all pairs vary alike, but real subjects differ most in whole sets of edges.
        """
        if self.inflation is None:
            return measures
        free, slopes, linear_share = _linearized(effects, measures)
        shown = (self.normalized(free) * np.sqrt(self.inflation[free]) @ slopes) ** 2
        factors = moderated(shown.sum(axis=0) + 1 - linear_share**2, len(self.persons))
        return measures + (measures - measures.mean(axis=0)) * (np.sqrt(factors) - 1)

    def normalized(self, effects: np.ndarray) -> np.ndarray:
        return _unit_columns(self.on(effects))


class Pairing:
    """Two groups' influences on the same effects. ``correlations`` are by effect."""

    def __init__(
        self,
        one: Influences | None,
        two: Influences | None,
        n_effects: int,
        rng: np.random.Generator,
    ) -> None:
        self.correlations, self._rng = np.zeros(n_effects), rng
        self._sides: tuple[Influences, ...] = ()
        if one is None or two is None:
            return
        places = pd.Index(two.persons).get_indexer(pd.Index(one.persons))
        if (places >= 0).sum() < _FEWEST_SHARED:
            return
        self._sides, self._shared = (one, two), (np.flatnonzero(places >= 0), places[places >= 0])
        n_parts = 1 + n_effects * max(len(one.persons), len(two.persons)) // _CELLS_AT_ONCE
        found, noise = np.hstack(
            [
                self._correlate(one.normalized(part), two.normalized(part))
                for part in np.array_split(np.arange(n_effects), n_parts)
            ]
        )
        # Each is noisy, so it is shrunk towards the others as far as they agree.
        between = max(found.var() - noise.mean(), 0.0)
        shrunk = found.mean() + (found - found.mean()) * between / (between + noise + 1e-12)
        self.correlations = np.clip(shrunk, -_LARGEST_CORRELATION, _LARGEST_CORRELATION)

    def _correlate(self, one: np.ndarray, two: np.ndarray) -> np.ndarray:
        """Give the correlations of unit columns, and their sampling variances."""
        one, two = one[self._shared[0]], two[self._shared[1]]
        found = (one * two).sum(axis=0)
        return np.array([found, ((one * two - found * (one**2 + two**2) / 2) ** 2).sum(axis=0)])

    def matched_effects(self, one: sparse.csr_array, two: sparse.csr_array) -> sparse.csr_array:
        """Reorder each column of the second's (sample, effect) draws to go with the first's."""
        if not self._sides:
            return two
        free = np.intersect1d(_free(one), _free(two))
        matched = self._matched(
            one[:, free].toarray(), two[:, free].toarray(), self.correlations[free]
        )
        to_places = sparse.eye(two.shape[1], format="csr")[free]
        return two - two[:, free] @ to_places + sparse.csr_array(matched) @ to_places

    def matched_measures(
        self, effects: tuple[sparse.csr_array, ...], one: np.ndarray, two: np.ndarray
    ) -> np.ndarray:
        """Do the same for (sample, measure) functions of each group's ``effects``."""
        if not self._sides:
            return two
        influences = []
        for side, own, measures in zip(self._sides, effects, (one, two), strict=True):
            free, slopes, linear_share = _linearized(own, measures)
            influences.append(_unit_columns(side.normalized(free) @ slopes) * linear_share)
        return self._matched(one, two, self._correlate(*influences)[0])

    def _matched(self, one: np.ndarray, two: np.ndarray, correlations: np.ndarray) -> np.ndarray:
        """Rank the second by a blend of both sides' normal scores, which keeps its own margin."""
        order = self._rng.permutation(len(one))
        quantiles = ndtri((np.arange(len(one)) + 0.5) / len(one))

        def scores(samples: np.ndarray) -> np.ndarray:
            # Ties are broken at random, and differently on each side.
            self._rng.shuffle(order)
            return quantiles[_ranks(samples[order])][order.argsort()]

        correlations = np.clip(correlations, -_LARGEST_CORRELATION, _LARGEST_CORRELATION)
        blend = correlations * scores(one) + np.sqrt(1 - correlations**2) * scores(two)
        return np.take_along_axis(np.sort(two, axis=0), _ranks(blend), axis=0)


def _ranks(samples: np.ndarray) -> np.ndarray:
    return samples.argsort(axis=0, kind="stable").argsort(axis=0)


def _unit_columns(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(axis=0)
    return centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)


def _free(samples: sparse.csr_array) -> np.ndarray:
    """List the effects that are often not 0, the commonest first."""
    shares = np.bincount(samples.indices, minlength=samples.shape[1]) / samples.shape[0]
    return np.argsort(-shares, kind="stable")[: np.count_nonzero(shares > _RARE)]


def _linearized(effects: sparse.csr_array, measures: np.ndarray) -> tuple[np.ndarray, ...]:
    """Regress measures on effects. Give those used, standardized slopes, and each fit's R."""
    free = _free(effects)[: len(measures) // _SAMPLES_A_SLOPE]
    columns, targets = _unit_columns(effects[:, free].toarray()), _unit_columns(measures)
    slopes = np.linalg.lstsq(columns, targets, rcond=1e-6)[0]
    return free, slopes, np.linalg.norm(columns @ slopes, axis=0)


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
    """Invert a positive definite matrix in place."""
    for position in range(len(matrix)):
        sweep(matrix, position)
    matrix *= -1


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

    def given_all(self) -> Likelihoods | None:
        """Give the likelihoods that assume no zero, unless that takes half of the rows."""
        n_nodes = len(self.at)
        return (
            self.likelihoods(~np.eye(n_nodes, dtype=bool)) if self.scatter.n > 2 * n_nodes else None
        )

    def likelihoods(self, graph: np.ndarray) -> Likelihoods:
        """Give each pair's likelihood, if the other edges lie in the graph."""
        ends = np.array(np.triu_indices(len(graph), 1))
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
    is_local = (work[sizes] <= _MOST_LOCAL_WORK) & (sizes < 2 * len(graph))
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
    gaussians: Gaussians, rng: np.random.Generator, paired: bool = False
) -> PairEvidence | None:
    """Read one data set's rows, with any unknowns in them averaged out (Louis 1982).

    None if the result does not hold enough of them. A ``paired`` comparison needs influences.
    """
    if kept := (rows := gaussians.rows).digest:
        scatter = Scatter(kept["scatter"], kept["n"].item())
        return PairEvidence(scatter, kept["at"], kept["seen"], kept["inflation"][()])
    if (model := rows.model()) is None:
        return None
    precision = gaussians.mean_precision(gaussians.select(None, _MEAN_SAMPLES))
    if model.is_fixed:
        scatter, seen = model.scatter(), np.ones_like(precision)
    else:
        scatter, seen = _averaged(model, precision, rng)
    partial = -unit_diagonal(precision)
    if scatter.matrix.ndim == 2:
        # Rows are measured against their own covariance, which need not be the graph's.
        whole, residuals = gaussians.innovation_precision(rng), rows.normal_residuals()
        kurtosis = 1.0 if residuals is None else _kurtosis(residuals, whole)
        persons = rows.persons() if paired else None
        influences = None if persons is None else _of_rows(*persons, whole, precision)
        return PairEvidence(scatter, partial, seen, kurtosis, influences)
    scores = _scores(scatter.matrix, precision)
    expected = scatter.n * np.maximum(seen, _LEAST_SEEN) * np.maximum((1 - partial**2) ** 2, 1e-12)
    shown = len(scores) * scores.var(axis=0, ddof=1) / expected
    flat = scores.reshape(len(scores), -1)
    influences = Influences(rows.subjects, lambda at: flat[:, at], shown.ravel())
    total = Scatter(scatter.matrix.sum(axis=0), scatter.n)
    return PairEvidence(total, partial, seen, moderated(shown, len(scores)), influences)


def _scores(scatters: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """To first order, these over the rows are the errors of the estimated partial correlations."""
    to_residuals = precision / np.sqrt(precision.diagonal())
    residual = to_residuals.T @ scatters @ to_residuals
    squares = np.einsum("...ii->...i", residual)
    return residual - unit_diagonal(precision) * (squares[..., None] + squares[..., None, :]) / 2


def _of_rows(
    persons: tuple, rows: np.ndarray, whole: np.ndarray, precision: np.ndarray
) -> Influences:
    """Give each row's `_scores`, but only for the entries that are asked for."""
    residuals = np.nan_to_num(rows) @ (whole / np.sqrt(precision.diagonal()))
    unit = unit_diagonal(precision).ravel()

    def on(entries: np.ndarray) -> np.ndarray:
        one, two = (residuals[:, ends] for ends in np.divmod(entries, len(precision)))
        return one * two - unit[entries] * (one**2 + two**2) / 2

    return Influences(persons, on)


def _averaged(
    model: RowModel, precision: np.ndarray, rng: np.random.Generator
) -> tuple[Scatter, np.ndarray]:
    """The information in the unknowns shows as the variance that they give an estimate.

    The scatter is a stack by subject, if the model gives one.
    """
    for _ in range(_BURN_IN):
        is_stack = model.next_scatter(precision, rng).matrix.ndim == 3
    affordable = _USUAL_EFFORT / (model.effort + 1e-10 * len(precision) ** 3)
    # Little of a stack is unseen, so a few updates measure it.
    n_updates = int(np.clip(affordable * (not is_stack), _FEWEST_UPDATES, _MOST_UPDATES))
    total, n_rows, (sums, squares) = np.zeros(()), 0.0, np.zeros((2, *precision.shape))
    for _ in range(n_updates):
        matrix, n = model.next_scatter(precision, rng)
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
