"""What one group's rows say of each partial correlation, as a normal likelihood.

The draws cannot say it. They hold nothing about the size of an absent edge, and a decomposable
graph has edges, and lacks others, only because it must be chordal.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.posterior.draws import CELLS_AT_ONCE, Gaussians
from pymc_ggm.rows.protocol import RowModel

# The model's own variance counts as so many subjects, beside that which the subjects show.
_MODEL_WORTH = 10
# Keeps a block invertible where columns are collinear.
_RIDGE = 1e-9
_MEAN_SAMPLES, _FEWEST_FOR_KURTOSIS = 200, 20
_BURN_IN, _FEWEST_UPDATES, _MOST_UPDATES, _USUAL_EFFORT = 40, 150, 1000, 2.0
# The sum over pairs of their neighbours cubed, which takes a few seconds.
_MOST_LOCAL_WORK = 2e9
# With less of the information than this, a pair is as good as unobserved.
_LEAST_SEEN = 0.1
# The share is measured for the plain estimate. A sharpened one has another, unless both are near 1.
_MOSTLY_SEEN = 0.8
_NO_ROWS, _LARGEST_PARTIAL = 1e-6, 1 - 1e-6


class Likelihoods(NamedTuple):
    """Normal likelihoods by effect, with NaN where the rows are lost. Pairs have Fisher's scale."""

    estimate: np.ndarray
    variance: np.ndarray

    @property
    def z(self) -> np.ndarray:
        return np.abs(self.estimate) / np.sqrt(self.variance)

    @property
    def p_value(self) -> np.ndarray:
        return 2 * ndtr(-self.z)

    def times(self, unit: np.ndarray) -> "Likelihoods":
        return Likelihoods(self.estimate * unit, self.variance * unit**2)

    def log_factor(self, width: float) -> np.ndarray:
        """Weigh a normal slab of this standard deviation against 0."""
        ratio = width**2 / self.variance
        return (self.z**2 * ratio / (1 + ratio) - np.log1p(ratio)) / 2


class Influences(NamedTuple):
    """To first order, an estimate's error is a sum of one influence a person.

    ``on`` takes the positions of effects, and gives them by (person, effect), as `unit_columns`.
    Where persons are subjects who differ, ``inflation`` is each effect's variance as they show it,
    over that of the model.
    """

    persons: tuple[Hashable, ...] = ()
    on: Any = None
    inflation: np.ndarray | None = None


class PairEvidence(NamedTuple):
    """The rows' mean scatter at the partial correlations ``at``, for the pairs with these ``ends``.

    ``seen`` is the share of a pair's information that does not lie in unknowns of the rows, such
    as missing cells or latent values. Heavy tails, or subjects who differ more than the model
    says, multiply variances by ``inflation``.
    """

    scatter: Scatter
    at: np.ndarray
    seen: np.ndarray
    inflation: float | np.ndarray
    ends: np.ndarray
    influences: Influences = Influences()

    def given_all(self) -> Likelihoods | None:
        """Give the likelihoods that assume no zero, unless that takes half of the rows."""
        return self.likelihoods(None) if self.scatter.n > 2 * len(self.at) else None

    def likelihoods(self, is_edge: np.ndarray | None) -> Likelihoods:
        """Give each pair's likelihood, if the other edges lie among these pairs.

        A pair is estimated given its neighbours or, where those are too many, given all variables.
        """
        correlation, n_rows = unit_diagonal(self.scatter.matrix), self.scatter.n
        pairs, n_nodes = tuple(self.ends), len(self.at)
        seen = np.clip(self.seen[pairs], _LEAST_SEEN, 1)
        estimates, worth = np.zeros((2, len(seen)))
        if n_rows > n_nodes + 1:
            whole = unit_diagonal(np.linalg.inv(correlation + _RIDGE * np.eye(n_nodes)))
            estimates[:], worth[:] = -whole[pairs], n_rows - n_nodes - 1
        if is_edge is not None:
            graph = np.zeros((n_nodes, n_nodes), np.int8)
            graph[pairs] = graph.T[pairs] = is_edge
            for size, part in _by_neighbourhood(graph, self.ends, n_rows):
                sharpens = seen[part] > _MOSTLY_SEEN
                estimates[part], gain = _local(correlation, graph, self.ends[:, part], sharpens)
                worth[part] = (n_rows - size - 1) * gain
        bounded = np.clip([estimates, self.at[pairs]], -_LARGEST_PARTIAL, _LARGEST_PARTIAL)
        estimate, at = np.arctanh(bounded)
        inflation = np.broadcast_to(self.inflation, self.at.shape)[pairs]
        worth = np.where(seen > _LEAST_SEEN, worth * seen / inflation, 0)
        # The unknowns were drawn at `at`, and pull the estimate that way by their share.
        return Likelihoods(at + (estimate - at) / seen, 1 / np.maximum(worth, _NO_ROWS))


def _by_neighbourhood(graph: np.ndarray, ends: np.ndarray, n_rows: float) -> Any:
    """Give each size that a pair has with its neighbours, and such pairs, a few at a time."""
    n_common = np.linalg.matrix_power(graph.astype(np.float32), 2)[*ends].astype(int)
    sizes = graph.sum(axis=0)[ends].sum(axis=0) - n_common + 2 - 2 * graph[*ends]
    work = np.cumsum(np.bincount(sizes) * np.arange(sizes.max() + 1.0) ** 3)
    for size in np.unique(sizes[(work[sizes] <= _MOST_LOCAL_WORK) & (sizes + 1 < n_rows)]):
        pairs, step = np.flatnonzero(sizes == size), 1 + CELLS_AT_ONCE // (size**2 + len(graph))
        yield from ((size, pairs[start : start + step]) for start in range(0, len(pairs), step))


def _local(
    correlation: np.ndarray, graph: np.ndarray, ends: np.ndarray, sharpens: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate pairs that have equally many neighbours, and give each one's gain in information.

    The pair itself is free, edge or not. Where ``sharpens`` holds, its estimate is regressed on the
    entries of its ends that should be 0, which sharpens it as maximum likelihood would. Estimates
    of a precision K have ``n Cov(K_ab, K_cd) = K_ac K_bd + K_ad K_bc``.
    """
    # 1 is a neighbour of the first end alone, 2 of the second alone, and 3 of both.
    kinds = graph[ends[0]] + 2 * graph[ends[1]]
    np.put_along_axis(kinds, ends.T, 0, axis=1)
    others = np.nonzero(kinds != 0)[1].reshape(len(kinds), -1)
    members, kinds = np.hstack([ends.T, others]), np.take_along_axis(kinds, others, axis=1)
    blocks = correlation[members[:, :, None], members[:, None]]
    k = unit_diagonal(np.linalg.inv(blocks + _RIDGE * np.eye(members.shape[1])))
    # Each zero lies between a neighbour b, and the end a that it is not joined to.
    is_zero, a = (kinds != 3) & sharpens[:, None], (kinds == 1).astype(int)
    k_a, k_b = np.take_along_axis(k, a[:, :, None], axis=1), k[:, 2:]
    k_aa, k_ab = np.take_along_axis(k_a, a[:, None], axis=2), k_a[..., 2:]
    among = (k_aa * k_b[..., 2:] + k_ab * k_ab.mT) * (is_zero[:, :, None] & is_zero[:, None])
    among += np.eye(others.shape[1]) * (_RIDGE + ~is_zero[:, None])
    with_pair = (k_a[..., :2] * (k[:, :1, 1:2] * k_b[..., :2] - k_b[..., 1::-1])).sum(axis=2)
    slopes = np.linalg.solve(among, (with_pair * is_zero)[..., None])[..., 0]
    variance = (1 - k[:, 0, 1] ** 2) ** 2
    left = variance - (slopes * with_pair).sum(axis=1)
    gain = np.divide(variance, left, out=np.ones_like(left), where=left > 0)
    return -k[:, 0, 1] - np.einsum("pz,pzz->p", slopes, k_ab), gain


def pair_evidence(gaussians: Gaussians, rng: np.random.Generator, ends: Any = None) -> PairEvidence:
    """Read one data set's rows, with any unknowns in them averaged out (Louis 1982).

    If the result does not hold enough of them, the evidence is that of no rows.
    """
    rows, n_nodes = gaussians.rows, gaussians.graphs.n_nodes
    ends = np.array(np.triu_indices(n_nodes, 1)) if ends is None else ends
    if kept := rows.digest:
        scatter = Scatter(kept["scatter"], kept["n"].item())
        return PairEvidence(scatter, kept["at"], kept["seen"], kept["inflation"][()], ends)
    if (model := rows.model()) is None:
        unknown = np.full((n_nodes, n_nodes), np.nan)
        return PairEvidence(Scatter(unknown, 0), unknown, unknown, 1.0, ends)
    precision = gaussians.mean_precision(gaussians.select(None, _MEAN_SAMPLES))
    partial, (scatter, seen) = -unit_diagonal(precision), _averaged(model, precision, rng)
    if scatter.matrix.ndim == 3:
        scores = _scores(scatter.matrix, precision)
        expected = scatter.n * np.maximum(seen, _LEAST_SEEN) * _variances(precision)
        shown = len(scores) * scores.var(axis=0, ddof=1) / expected
        by_pair = unit_columns(scores[:, *ends])
        influences = Influences(rows.subjects, lambda pairs: by_pair[:, pairs], shown[*ends])
        total = Scatter(scatter.matrix.sum(axis=0), scatter.n)
        return PairEvidence(total, partial, seen, moderated(shown, len(scores)), ends, influences)

    # Rows are measured against their own covariance, which need not be the graph's.
    whole, residuals = gaussians.innovation_precision(rng), rows.normal_residuals()
    kurtosis = 1.0 if residuals is None else _kurtosis(residuals, whole)
    persons, deviations = rows.persons() or ((), np.zeros((0, n_nodes)))
    left = np.nan_to_num(deviations) @ (whole / np.sqrt(precision.diagonal()))

    def scores_of_rows(pairs: np.ndarray) -> np.ndarray:
        one, two = (left[:, end] for end in ends[:, pairs])
        return unit_columns(one * two + partial[*ends[:, pairs]] * (one**2 + two**2) / 2)

    return PairEvidence(scatter, partial, seen, kurtosis, ends, Influences(persons, scores_of_rows))


def _scores(scatters: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """To first order, these over the rows are the errors of the estimated partial correlations."""
    to_residuals = precision / np.sqrt(precision.diagonal())
    residual = to_residuals.T @ scatters @ to_residuals
    squares = np.einsum("...ii->...i", residual)
    return residual - unit_diagonal(precision) * (squares[..., None] + squares[..., None, :]) / 2


def _variances(precision: np.ndarray) -> np.ndarray:
    """Give those of the `_scores` of one row."""
    return np.maximum((1 - unit_diagonal(precision) ** 2) ** 2, 1e-12)


def _averaged(
    model: RowModel, precision: np.ndarray, rng: np.random.Generator
) -> tuple[Scatter, np.ndarray]:
    """The information in the unknowns shows as the variance that they give an estimate.

    The scatter is a stack by subject, if the model gives one.
    """
    if model.is_fixed:
        return model.scatter(), np.ones_like(precision)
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
    return Scatter(total / n_updates, n_rows), 1 - n_rows * variance / _variances(precision)


def _kurtosis(rows: np.ndarray, precision: np.ndarray) -> float:
    """Give Mardia's kurtosis as a multiple of a Gaussian's, and at least 1."""
    rows = rows[~np.isnan(rows).any(axis=1)]
    if len(rows) < _FEWEST_FOR_KURTOSIS:
        return 1.0
    distances, n_nodes = ((rows @ precision) * rows).sum(axis=1), len(precision)
    return max(float(np.mean(distances**2) / distances.mean() ** 2 * n_nodes / (n_nodes + 2)), 1.0)


def moderated(inflation: np.ndarray, n_subjects: int) -> np.ndarray:
    """Shrink a factor on a variance that so many subjects show towards 1, and keep it above."""
    return np.maximum(1 + (inflation - 1) * (n_subjects - 1) / (n_subjects - 1 + _MODEL_WORTH), 1)


def unit_columns(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(axis=0)
    return centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-300)


def unit_diagonal(matrices: np.ndarray) -> np.ndarray:
    diagonal = np.einsum("...ii->...i", matrices)
    # The root of a square is exact, and so is the diagonal of the result.
    return matrices / np.sqrt(diagonal[..., None] * diagonal[..., None, :])
