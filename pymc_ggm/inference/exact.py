"""The exact posterior over graphs, and SAEM's exact expectations, by enumeration."""

import copy
import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from scipy.sparse import csr_array
from scipy.special import expit, logsumexp

from pymc_ggm.chordal.constraints import Constraints, GraphPrior
from pymc_ggm.chordal.counts import MAX_LOG_ODDS
from pymc_ggm.chordal.enumeration import (
    MAX_ENUMERATED_NODES,
    adjacency_from_edges,
    enumerate_graphs,
)
from pymc_ggm.data.arguments import choice
from pymc_ggm.data.checks.review import review, warn_of_violations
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
    table = _complete_table(data, standardize, missing, transform)
    knowledge = {"required": required, "forbidden": forbidden, "max_clique": max_clique}
    options = PriorOptions(prior=prior, tau=tau, r=r, delta=delta, **knowledge)
    chosen = DecomposablePrior.choose(table, options)
    graphs = _Graphs(chosen.constraints)
    if any(chosen.estimates):
        chosen = _maximize_likelihood(table, chosen, graphs, normalize)
    scores = graphs.scores(chosen.evidence(table.scatter, table.n))
    log_joint = scores + graphs.log_prior(chosen.graph_prior(), normalize)
    log_evidence = float(logsumexp(log_joint))
    order = np.argsort(-log_joint, kind="stable")
    return ExactPosterior(
        names=table.names,
        tau=chosen.tau,
        r=chosen.r,
        delta=chosen.delta,
        log_evidence=log_evidence,
        probability=np.exp(log_joint[order] - log_evidence),
        log_marginal_likelihood=scores[order],
        n_edges=graphs.n_edges[order],
        edges=graphs.edges[order],
    )


def _complete_table(data: Any, standardize: bool, missing: str, transform: str | None) -> Table:
    if choice("missing", missing, ["raise", "drop", "impute"]) == "impute":
        raise ValueError(
            "exact_posterior cannot treat missing cells as unknowns (missing='impute'). "
            "Use missing='drop', or fit."
        )
    shape: Any = getattr(data, "shape", ())
    if len(shape) == 2:  # before the checks of the data, which are slow on a wide table
        _refuse_large(shape[1])
    table = prepare(data, standardize=standardize, missing=missing, transform=transform)
    _refuse_large(table.n_nodes)
    warn_of_violations(review(table), "ggm.fit takes these arguments.")
    return table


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
        self.is_member = np.arange(1 << len(nodes))[:, None] >> nodes & 1 == 1
        self._subsets = [nodes[each] for each in self.is_member]
        subsets = np.hstack([parents | (1 << nodes).astype(np.uint8), parents])
        signs = np.tile(np.repeat([1.0, -1.0], len(nodes)), len(parents))
        starts = np.arange(0, subsets.size + 1, 2 * len(nodes))
        self.signs = csr_array((signs, subsets.ravel(), starts), (len(parents), 1 << len(nodes)))

    def scores(self, data: SufficientStatistics) -> np.ndarray:
        """Give each graph's log marginal likelihood, from one score of each subset."""
        terms = data.location, data.posterior_location, float(data.delta), float(data.n)
        by_subset = np.array([set_score(members, *terms) for members in self._subsets])
        if not np.isfinite(by_subset).all():
            raise ValueError(
                "The marginal likelihood is not finite: the data's scatter is singular, and tau is "
                "too small beside it to matter. Raise tau, or drop the redundant columns."
            )
        return self.signs @ by_subset

    def log_prior(self, prior: GraphPrior, normalize: bool) -> np.ndarray:
        weights = prior.log_weight_by_count(np.arange(prior.n_pairs + 1))[self.n_edges]
        if (by_pair := prior.log_weight_by_pair()) is not None:
            weights = weights + self.edges @ by_pair[np.triu_indices(prior.n_nodes, 1)]
        return weights - logsumexp(weights) if normalize else weights


class ExactSimulation:
    """SAEM's simulation step without noise: the statistics' means over all graphs.

    A complete set A adds ``(delta + n + |A| - 1) tr inv((phi + S)[A, A])`` to the mean trace.
    """

    def __init__(self, prior: Any, scatters: Sequence[Scatter]) -> None:
        self._prior, self._scatters, self._graphs = prior, scatters, _Graphs(prior.constraints)
        self._latest, self.effort = (prior, 0.0), 0.0

    def __deepcopy__(self, memo: dict[int, Any]) -> "ExactSimulation":
        return copy.copy(self)

    @staticmethod
    def serves(prior: Prior, rows: Sequence[RowModel]) -> bool:
        """Say whether this beats the default moves. Seven nodes have too many graphs: 617,675."""
        is_small = isinstance(prior, DecomposablePrior) and prior.constraints.n_nodes < 7
        return is_small and prior.step == "auto" and all(each.is_fixed for each in rows)

    def simulate(self, tau: float, r: float, tune: bool) -> SaemStatistics:
        prior, graphs, found = with_estimates(self._prior, tau, r), self._graphs, []
        inside, n_nodes = graphs.is_member, prior.constraints.n_nodes
        for data in (prior.evidence(*scatter) for scatter in self._scatters):
            scores = graphs.scores(data) + graphs.log_prior(prior.graph_prior(), False)
            weights = np.exp(scores - scores.max())
            blocks = np.where(inside[:, None] & inside[..., None], data.posterior_location, 0)
            inverses = np.linalg.inv(blocks + np.eye(n_nodes) * ~inside[:, None])
            dfs = data.delta + data.n + inside.sum(axis=1) - 1
            traces = graphs.signs @ np.einsum("sii,si,s->s", inverses, inside, dfs)
            k, trace = (weights @ each / weights.sum() for each in (graphs.n_edges, traces))
            found.append(
                (k, data.delta * n_nodes + 2 * k, trace, scores.max() + np.log(weights.sum()))
            )
            self.effort += 2e-4 + 3e-8 * len(scores)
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
    fixed_prior = 0 if chosen.estimates[1] else graphs.log_prior(chosen.graph_prior(), normalize)
    log_odds_grid = np.linspace(-MAX_LOG_ODDS, MAX_LOG_ODDS, 201)

    def profile(log_tau: float) -> tuple[float, float]:
        evidence = SufficientStatistics(
            table.scatter, table.n, chosen.delta, float(np.exp(log_tau))
        )
        scores = graphs.scores(evidence) + fixed_prior
        if not chosen.estimates[1]:
            return 0.0, logsumexp(scores)
        peaks = np.full(len(sizes), -np.inf)
        np.maximum.at(peaks, size_of, scores)
        by_size = peaks + np.log(np.bincount(size_of, np.exp(scores - peaks[size_of])))

        def at_log_odds(log_odds: float) -> float:
            total = np.logaddexp.reduce(by_size + log_odds * sizes)
            if normalize:
                return total - np.logaddexp.reduce(np.log(counts) + log_odds * sizes)
            return total - graphs.edges.shape[1] * np.logaddexp(0, log_odds)

        return _maximize(at_log_odds, log_odds_grid)

    if chosen.tau is None:
        variances = np.diag(table.scatter) / table.n
        low = np.log(1e-8 * variances.min())
        high = np.log(1e3 * variances.max() * max(chosen.delta, 1))
        log_tau, _ = _maximize(lambda x: profile(x)[1], np.arange(low, high, 0.7))
        if log_tau == low:
            _warn_of_boundary("tau = 0", "Some columns are linear functions of others.")
    else:
        log_tau = np.log(chosen.tau)
    log_odds, _ = profile(log_tau)
    if abs(log_odds) == MAX_LOG_ODDS:
        densest = "most" if log_odds > 0 else "fewest"
        _warn_of_boundary(
            f"r = {int(log_odds > 0)}",
            f"The posterior then holds only graphs with the {densest} edges: fix r to see others.",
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


def _warn_of_boundary(where: str, meaning: str) -> None:
    warnings.warn(f"The likelihood is highest at the boundary {where}. {meaning}", stacklevel=4)
