"""The exact posterior over graphs, by enumeration."""

import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from scipy.special import expit, logsumexp

from pymc_ggm.chordal.constraints import GraphPrior
from pymc_ggm.chordal.counts import MAX_LOG_ODDS
from pymc_ggm.chordal.enumeration import (
    MAX_ENUMERATED_NODES,
    Enumeration,
    adjacency_from_edges,
    enumerate_graphs,
)
from pymc_ggm.data.arguments import choice
from pymc_ggm.data.checks.review import review, warn_of_violations
from pymc_ggm.data.table import Table, prepare
from pymc_ggm.gaussian.score import Evidence, set_score
from pymc_ggm.samplers.decomposable.prior import DecomposablePrior
from pymc_ggm.samplers.protocol import PriorOptions, with_estimates

# Where tau is sought, as multiples of the smallest and of the largest variance.
_TAU_RANGE = (1e-8, 1e3)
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
    graphs = enumerate_graphs(chosen.constraints)
    n_edges = graphs.edges.sum(axis=1)
    if any(chosen.estimates):
        chosen = _maximize_likelihood(table, chosen, graphs, normalize)
    scores = _score_graphs(graphs, chosen.evidence(table.scatter, table.n))
    log_joint = scores + _log_prior(graphs, chosen.graph_prior(), normalize)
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
        n_edges=n_edges[order],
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


def _score_graphs(graphs: Enumeration, evidence: Evidence) -> np.ndarray:
    """Score each subset of the nodes once; a graph sums its families less their parents."""
    nodes = np.arange(len(evidence.scatter))
    law = evidence.location, evidence.posterior_location, float(evidence.delta), float(evidence.n)
    subsets = np.arange(1 << len(nodes))
    by_subset = np.array([set_score(nodes[subset >> nodes & 1 == 1], *law) for subset in subsets])
    if not np.isfinite(by_subset).all():
        raise ValueError(
            "The marginal likelihood is not finite: the data's scatter is singular, and tau is "
            "too small beside it to matter. Raise tau, or drop the redundant columns."
        )
    scores = np.zeros(len(graphs.parents))
    for node in nodes:
        scores += (by_subset[subsets | 1 << node] - by_subset)[graphs.parents[:, node]]
    return scores


def _log_prior(graphs: Enumeration, prior: GraphPrior, normalize: bool) -> np.ndarray:
    weights = prior.log_weight_by_count(np.arange(prior.n_pairs + 1))[graphs.edges.sum(axis=1)]
    by_pair = prior.log_weight_by_pair()
    if by_pair is not None:
        weights = weights + graphs.edges @ by_pair[np.triu_indices(prior.n_nodes, 1)]
    return weights - logsumexp(weights) if normalize else weights


def _maximize_likelihood(
    table: Table, chosen: DecomposablePrior, graphs: Enumeration, normalize: bool
) -> DecomposablePrior:
    """Search tau, with the best r for each; either may have several local maxima."""
    sizes, size_of, counts = np.unique(
        graphs.edges.sum(axis=1), return_inverse=True, return_counts=True
    )
    fixed_prior = 0 if chosen.estimates[1] else _log_prior(graphs, chosen.graph_prior(), normalize)
    log_odds_grid = np.linspace(-MAX_LOG_ODDS, MAX_LOG_ODDS, 201)

    def profile(log_tau: float) -> tuple[float, float]:
        evidence = Evidence(table.scatter, table.n, chosen.delta, float(np.exp(log_tau)))
        scores = _score_graphs(graphs, evidence) + fixed_prior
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
        low = np.log(_TAU_RANGE[0] * variances.min())
        high = np.log(_TAU_RANGE[1] * variances.max() * max(chosen.delta, 1))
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
