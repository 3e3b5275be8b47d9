"""The exact posterior over graphs, and SAEM's exact expectations, by enumeration."""

import copy
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from scipy.sparse import csr_array
from scipy.special import expit, logsumexp, softmax

from pymc_ggm.chordal.constraints import Constraints
from pymc_ggm.chordal.counts import MAX_LOG_ODDS
from pymc_ggm.chordal.enumeration import (
    MAX_ENUMERATED_NODES,
    adjacency_from_edges,
    enumerate_graphs,
)
from pymc_ggm.data.arguments import choice
from pymc_ggm.data.checks.review import review, warn_of_violations
from pymc_ggm.data.messages import warn_at_call
from pymc_ggm.data.table import Table, prepare
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.gaussian.score import SufficientStatistics, set_score
from pymc_ggm.rows.protocol import RowModel
from pymc_ggm.samplers.decomposable.prior import DecomposablePrior
from pymc_ggm.samplers.protocol import Prior, PriorOptions, SaemStatistics, with_estimates

_NEGLIGIBLE_GAIN = 1e-8  # in log likelihood


@dataclass(frozen=True, eq=False, repr=False)
class ExactPosterior:
    """The posterior probability of every allowed graph, most probable first.

    Attributes
    ----------
    names : tuple
        The variables.
    tau, r, delta
        The prior, as given or estimated. tau and r are None under ``prior="carvalho_scott"``.
    log_evidence : float
        The log of the sum over graphs of prior weight times marginal likelihood.
    probability, log_marginal_likelihood, n_edges : ndarray of shape (graphs,)
        One value a graph.
    edges : ndarray of shape (graphs, pairs)
        Which pairs each graph joins, along the upper triangle by row.
    """

    names: tuple[Hashable, ...]
    tau: float | None
    r: float | np.ndarray | None
    delta: float
    log_evidence: float
    probability: np.ndarray
    log_marginal_likelihood: np.ndarray
    n_edges: np.ndarray
    edges: np.ndarray

    def adjacency(self, index: int | np.ndarray) -> np.ndarray:
        """Give the adjacency matrix of a graph, or a stack of them for an array of indices."""
        return adjacency_from_edges(self.edges[index], len(self.names))

    @property
    def edge_probabilities(self) -> pd.DataFrame:
        """The posterior probability of each edge, as a labelled matrix."""
        by_pair = np.array([self.probability[joined].sum() for joined in self.edges.T])
        return pd.DataFrame(
            adjacency_from_edges(np.minimum(by_pair, 1), len(self.names)),
            index=pd.Index(self.names, name="node"),
            columns=pd.Index(self.names, name="node_bis"),
        )

    def __repr__(self) -> str:
        values = {name: getattr(self, name) for name in ("tau", "r", "delta", "log_evidence")}
        shown = [f"{name}={x:.6g}" for name, x in values.items() if isinstance(x, float)]
        return f"ExactPosterior({len(self.probability)} graphs, {', '.join(shown)})"


def exact_posterior(
    data: Any,
    *,
    tau: float | None = None,
    r: Any = None,
    delta: float = 1.0,
    standardize: bool = True,
    prior: str = "empirical_bayes",
    required: Any = None,
    forbidden: Any = None,
    max_clique: int | None = None,
    normalize: bool = False,
    missing: str = "raise",
    transform: str | None = None,
) -> ExactPosterior:
    """Score every decomposable graph on at most seven variables.

    Parameters
    ----------
    data : array_like, data frame or Covariance
        Rows by variables.
    tau, r : float, optional
        The prior's scale and edge weight; r may be a matrix. What is left at None is set to its
        exact maximum-likelihood estimate.
    delta, standardize, prior, required, forbidden, max_clique, transform
        As in `fit`.
    normalize : bool
        Whether the graph prior is divided by its sum over the allowed graphs. That changes the
        estimates and `log_evidence`, but not the posterior at a given tau and r.
    missing : {"raise", "drop"}
        What to do about rows with missing cells. Only `fit` can treat them as unknowns.

    Returns
    -------
    ExactPosterior
        `edge_probabilities` and `top_graphs` read it as they read a fit.

    Warns
    -----
    UserWarning
        If an estimate lies at the boundary of its range.

    Examples
    --------
    >>> import pymc_ggm as ggm
    >>> round(ggm.exact_posterior(ggm.datasets.marks()).tau, 3)
    2.017
    """
    normalize = choice("normalize", normalize, [True, False])
    if choice("missing", missing, ["raise", "drop", "impute"]) == "impute":
        raise ValueError(
            "exact_posterior cannot treat missing cells as unknowns (missing='impute'). "
            "Use missing='drop', or fit."
        )
    # This comes before the checks of the data, which are slow on a wide table.
    if getattr(data, "ndim", 0) == 2:
        _refuse_large(data.shape[1])
    table = prepare(data, standardize=standardize, missing=missing, transform=transform)
    _refuse_large(table.n_nodes)
    warn_of_violations(review(table), "ggm.fit takes these arguments.")
    knowledge = {"required": required, "forbidden": forbidden, "max_clique": max_clique}
    options = PriorOptions(prior=prior, tau=tau, r=r, delta=delta, **knowledge)
    chosen = DecomposablePrior.choose(table, options)
    graphs = _Graphs(chosen.constraints)
    if any(chosen.estimates):
        chosen = _maximize_likelihood(table, chosen, graphs, normalize)
    scores = graphs.scores(chosen.evidence(table.scatter, table.n))
    weights = chosen.graph_prior().log_weights(graphs.edges, graphs.n_edges)
    log_evidence = float(logsumexp(scores + weights) - normalize * logsumexp(weights))
    order = np.argsort(-scores - weights, kind="stable")
    by_graph = softmax(scores + weights), scores, graphs.n_edges, graphs.edges
    common = table.names, chosen.tau, chosen.r, chosen.delta, log_evidence
    return ExactPosterior(*common, *(each[order] for each in by_graph))


def _refuse_large(n_nodes: int) -> None:
    if n_nodes > MAX_ENUMERATED_NODES:
        raise ValueError(
            f"data has {n_nodes} variables, but exact_posterior can enumerate the graphs on at "
            f"most {MAX_ENUMERATED_NODES}. Use fit, which samples them."
        )


class _Graphs:
    """All allowed graphs. ``signs`` holds, by graph and subset, its families less their parents."""

    def __init__(self, constraints: Constraints) -> None:
        self.edges, parents = enumerate_graphs(constraints)
        self.n_edges, nodes = self.edges.sum(axis=1), np.arange(constraints.n_nodes)
        self.subsets = [np.flatnonzero(code >> nodes & 1) for code in range(1 << len(nodes))]
        subsets = np.hstack([parents | (1 << nodes).astype(np.uint8), parents])
        signs = np.tile(np.repeat([1.0, -1.0], len(nodes)), len(parents))
        starts = np.arange(0, subsets.size + 1, 2 * len(nodes), dtype=np.int32)
        self.signs = csr_array((signs, subsets.ravel(), starts), (len(parents), 1 << len(nodes)))
        # Most terms cancel, which leaves the cliques and separators.
        self.signs.sum_duplicates()
        self.signs.eliminate_zeros()

    def scores(self, data: SufficientStatistics) -> np.ndarray:
        """Give each graph's log marginal likelihood, from one score of each subset."""
        terms = data.location, data.posterior_location, float(data.delta), float(data.n)
        by_subset = np.array([set_score(members, *terms) for members in self.subsets])
        if not np.isfinite(by_subset).all():
            raise ValueError(
                "The marginal likelihood is not finite: the data's scatter is singular, and tau is "
                "too small beside it to matter. Raise tau, or drop the redundant columns."
            )
        return self.signs @ by_subset


class ExactSimulation:
    """SAEM's simulation step without noise: the statistics' means over all graphs.

    A complete set A adds ``(delta + n + |A| - 1) tr inv((phi + S)[A, A])`` to the mean trace.
    """

    def __init__(self, prior: Any, scatters: Sequence[Scatter]) -> None:
        self._prior, self._scatters, self._graphs = prior, scatters, _Graphs(prior.constraints)
        self._latest, self.effort = (prior, 0.0), 0.0
        # The trace sums 1 / (tau + eigenvalue) over a block of S, so infinity can be the padding.
        shape = len(scatters), len(self._graphs.subsets), prior.constraints.n_nodes
        self._eigenvalues = np.full(shape, np.inf)
        for (matrix, _), table in zip(scatters, self._eigenvalues, strict=True):
            for members, row in zip(self._graphs.subsets, table, strict=True):
                row[: len(members)] = np.linalg.eigvalsh(matrix[np.ix_(members, members)]).clip(0)

    def __deepcopy__(self, memo: dict[int, Any]) -> "ExactSimulation":
        return copy.copy(self)

    @staticmethod
    def serves(prior: Prior, rows: Sequence[RowModel]) -> bool:
        """Say whether this beats the default moves. Seven nodes have too many graphs: 617,675."""
        is_small = isinstance(prior, DecomposablePrior) and prior.constraints.n_nodes < 7
        return is_small and prior.step == "auto" and all(each.is_fixed for each in rows)

    def simulate(self, tau: float, r: float, tune: bool) -> SaemStatistics:
        prior, graphs, found = with_estimates(self._prior, tau, r), self._graphs, []
        log_prior = prior.graph_prior().log_weights(graphs.edges, graphs.n_edges)
        for (matrix, n), values in zip(self._scatters, self._eigenvalues, strict=True):
            scores = graphs.scores(prior.evidence(matrix, n)) + log_prior
            weights = np.exp(scores - (top := scores.max()))
            dfs = prior.delta + n + np.isfinite(values).sum(axis=1) - 1
            traces = graphs.signs @ (dfs * (1 / (prior.tau + values)).sum(axis=1))
            k, trace = (weights @ each / weights.sum() for each in (graphs.n_edges, traces))
            found.append((k, prior.delta * len(matrix) + 2 * k, trace, top + np.log(weights.sum())))
            self.effort += 2e-4 + 2e-8 * len(scores)
        *statistics, height = np.mean(found, axis=0)
        self._latest = prior, height
        return SaemStatistics(*statistics)

    def log_evidence(self) -> tuple[Prior, float]:
        """Give the latest prior, and the tables' mean log evidence under it."""
        return self._latest


def _maximize_likelihood(
    table: Table, chosen: DecomposablePrior, graphs: _Graphs, normalize: bool
) -> DecomposablePrior:
    """Search tau, with the best r for each; either may have several local maxima."""
    sizes, size_of, counts = np.unique(graphs.n_edges, return_inverse=True, return_counts=True)
    # A fixed r is in these weights. A free one tilts them by its log odds.
    weights = (
        with_estimates(chosen, None, 0.5).graph_prior().log_weights(graphs.edges, graphs.n_edges)
    )
    log_odds_grid = np.linspace(-MAX_LOG_ODDS, MAX_LOG_ODDS, 201) * chosen.estimates[1]

    def profile(log_tau: float) -> tuple[float, float]:
        evidence = chosen.at(np.exp(log_tau), None).evidence(table.scatter, table.n)
        by_size = np.full(len(sizes), -np.inf)
        np.logaddexp.at(by_size, size_of, graphs.scores(evidence) + weights)

        def at_log_odds(log_odds: float) -> float:
            total = np.logaddexp.reduce(by_size + log_odds * sizes)
            if normalize:
                return total - np.logaddexp.reduce(np.log(counts) + log_odds * sizes)
            return total - graphs.edges.shape[1] * np.logaddexp(0, log_odds)

        return _maximize(at_log_odds, log_odds_grid)

    variances, log_tau = np.diag(table.scatter) / table.n, np.log(chosen.tau or 1.0)
    boundary = "The likelihood is highest at the boundary"
    if chosen.tau is None:
        low, high = np.log([1e-8 * variances.min(), 1e3 * variances.max() * max(chosen.delta, 1)])
        log_tau, _ = _maximize(lambda x: profile(x)[1], np.arange(low, high, 0.7))
        if log_tau == low:
            message = f"{boundary} tau = 0. Some columns are linear functions of others."
            warn_at_call(message, UserWarning)
    if abs(log_odds := profile(log_tau)[0]) == MAX_LOG_ODDS:
        warn_at_call(
            f"{boundary} r = {int(log_odds > 0)}. The posterior then holds only graphs with the "
            f"{'most' if log_odds > 0 else 'fewest'} edges: fix r to see others.",
            UserWarning,
        )
    return with_estimates(chosen, float(np.exp(log_tau)), float(expit(log_odds)))


def _maximize(function: Callable[[float], float], grid: np.ndarray) -> tuple[float, float]:
    """Refine the best point of a grid; give an end of the grid if that is as good."""
    values = np.array([function(point) for point in grid])
    if np.ptp(values) < _NEGLIGIBLE_GAIN:
        return grid[len(grid) // 2], values[0]
    best = int(values.argmax())
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = minimize_scalar(lambda x: -function(x), bounds=bounds, options={"xatol": 1e-6})
    for end in (0, -1):
        if values[end] > -found.fun - _NEGLIGIBLE_GAIN:
            return grid[end], values[end]
    return found.x, -found.fun
