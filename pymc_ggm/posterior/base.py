"""All that a summary or a plot may ask about one network, whoever sampled it."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit, logit

from pymc_ggm.chordal.constraints import GraphPrior
from pymc_ggm.chordal.ordering import is_chordal, to_edge_lists
from pymc_ggm.data.arguments import adjacency_matrix, edge_mask
from pymc_ggm.data.messages import listed
from pymc_ggm.gaussian.score import SufficientStatistics
from pymc_ggm.inference.workers import Workers
from pymc_ggm.posterior.draws import Gaussians, GraphDraws, Indicators
from pymc_ggm.results.container import Result, read_dataset
from pymc_ggm.results.layout import NO_FIT, SAMPLE
from pymc_ggm.rows.distribution import FittedRows, LayerDraws

# By default tau, or the odds of r, go from a quarter of their value to four times it.
_STEPS = np.log([1 / 4, 1 / 2, 1, 2, 4])


class Description(NamedTuple):
    """Sentences for a paper, a phrase for the software, and the works that they cite.

    What follows a line break in a field is detail that only the methods print.
    """

    data: str
    model: str
    prior: str
    sampling: str
    software: str
    references: tuple[str, ...]


class GraphConditional(NamedTuple):
    """The distribution of a decomposable graph given all else in the first chain's last draw."""

    prior: GraphPrior
    evidence: list[SufficientStatistics]


class Rerun(NamedTuple):
    """The means for any new runs that a question takes."""

    max_effort: float
    workers: Workers
    rng: np.random.Generator


class Curves(NamedTuple):
    """The posterior at each of some values, and how those were found."""

    used: float
    values: np.ndarray
    posteriors: list["Posterior"]
    method: str


def values_around(parameter: str, used: float, reach: float = 1.0) -> np.ndarray:
    """Give the default values, or those that reach only a share as far."""
    forth, back = (np.log, np.exp) if parameter == "tau" else (logit, expit)
    return np.where(_STEPS == 0, used, back(forth(used) + reach * _STEPS))


def _refuse(*question: Any) -> Any:
    raise ValueError("This needs draws, which exact_posterior has not. Use fit.")


@dataclass(frozen=True, eq=False)
class Posterior:
    """One network's posterior. A fit, a PyMC model and an enumeration each fill this record.

    A question that its source cannot answer raises a ValueError that says why. Whatever is given by
    pair follows the upper triangle, row by row.

    Attributes
    ----------
    pair_probabilities, prior_probabilities : callable
        Give each pair's probability of an edge with its Monte Carlo error, and its prior one.
    top_graphs : callable
        Gives the codes of the edges of the most probable graphs, and their probabilities.
    own_log_factors : callable or None
        Where other networks bear on this one, takes the pairs' probabilities, and gives the log
        Bayes factors of this network's own rows.
    graph_conditional : callable
        Gives None where the graph has no closed form.
    data_sets : list of str
        The names of the Gaussian data sets that lie on the graph.
    lagged_indicators : callable
        Takes a function that names lagged effects, and says where those are not 0.
    may_stick : callable
        Says whether chains that never leave one graph could have missed others.
    curves : callable
        Follows the edges as "tau" or "r" changes; None if the prior has no such single number.
    advice_on_mixing, advice_on_modes : callable
        Say how to run longer, without a full stop; and how to reach a mode that all chains missed.
    group_labels, group_name, title
        The labels and the column of a fit's groups, and which this is, such as ``site = north``.
    """

    result: Result
    names: tuple[Hashable, ...]
    pair_probabilities: Callable[[], tuple[np.ndarray, np.ndarray]]
    top_graphs: Callable[[int], tuple[list[np.ndarray], np.ndarray]]
    sampled: GraphDraws | None = None
    prior_probabilities: Callable[[], np.ndarray] = _refuse
    own_log_factors: Callable[[np.ndarray], np.ndarray] | None = None
    graph_conditional: Callable[[], GraphConditional | None] = lambda: None
    data_sets: Sequence[str] = ()
    read_gaussians: Callable[[GraphDraws, str | None], Gaussians] = _refuse
    read_rows: Callable[[], FittedRows] | None = None
    lagged_indicators: Callable[[Callable], Indicators] = _refuse
    may_stick: Callable[[], bool] = lambda: True
    curves: Callable[[str, np.ndarray | None, Rerun], Curves | None] = _refuse
    description: Callable[[], Description] = _refuse
    advice_on_mixing: Callable[[], str] = _refuse
    advice_on_modes: Callable[[], str] = _refuse
    as_observed: Callable[[xr.DataArray], xr.DataArray] = lambda tables: tables
    group_labels: tuple[Hashable, ...] = ()
    group_name: str = ""
    title: str = ""

    @classmethod
    def of_draws(cls, result: Result, graphs: GraphDraws, **answers: Any) -> "Posterior":
        own = graphs.names, graphs.pair_probabilities, graphs.top_graphs
        return cls(result, *own, graphs, **answers)

    @property
    def graphs(self) -> GraphDraws:
        return self.sampled or _refuse()

    @property
    def is_decomposable(self) -> bool:
        return self.sampled is None or self.sampled.is_decomposable

    @property
    def n_samples(self) -> float:
        return math.inf if self.sampled is None else self.graphs.n_chains * self.graphs.n_draws

    def index(self, title: str) -> pd.Index:
        """Give the nodes' names as an index."""
        return pd.Index(self.names, name=title, tupleize_cols=False)

    def pair_labels(self) -> dict[str, pd.Index]:
        """Name both ends of every pair."""
        first, second = np.triu_indices(len(self.names), 1)
        return {"node": self.index("node")[first], "node_bis": self.index("node_bis")[second]}

    def gaussians(self, observed: str | None = None, graph: Any = None) -> Gaussians:
        """Give one data set's Gaussians, on the sampled graphs or on the fixed ``graph``."""
        if graph is None:
            return self.read_gaussians(self.graphs, observed)
        is_table = "node_bis" in getattr(graph, "columns", ())
        read = edge_mask if is_table or isinstance(graph, list | tuple | set) else adjacency_matrix
        adjacency = np.ascontiguousarray(read("graph", graph, self.names), dtype=np.int8)
        if not is_chordal(adjacency):
            raise ValueError(
                "graph is not chordal: it has a cycle of four or more nodes without a chord. Add "
                "chords (networkx.complete_to_chordal_graph), or take a graph from top_graphs."
            )
        edges, graphs = to_edge_lists(adjacency), self.graphs
        lists = np.broadcast_to(edges, (graphs.n_chains, graphs.n_draws, len(edges)))
        return self.read_gaussians(replace(graphs, edge_lists=lists, batches=None), observed)

    @property
    def rows(self) -> FittedRows:
        """The distribution of a fit's rows."""
        if self.read_rows is None:
            raise ValueError(NO_FIT)
        return self.read_rows()

    @property
    def layer_draws(self) -> LayerDraws:
        """The draws of the variables that the layers of its rows declare."""
        return LayerDraws({}, {}, np.zeros(0, int)) if self.read_rows is None else self.rows.draws


def sample_labels(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """Give the labels of a result's chains and of its draws."""
    posterior = read_dataset(result, "posterior")
    present = {*posterior.dims, *posterior.coords}
    if any(dim not in present or not posterior[dim].size for dim in SAMPLE):
        raise ValueError("result has no posterior draws.")
    return np.atleast_1d(posterior["chain"].values), np.atleast_1d(posterior["draw"].values)


def choose_graph(candidates: list[str], var_name: str | None) -> str:
    """Check ``var_name``, which may be left out if there is only one graph."""
    if not candidates:
        raise ValueError("result has no draws of a graph in its posterior.")
    if var_name is None and len(candidates) > 1:
        raise ValueError(
            f"result holds several graphs ({listed(candidates)}). Choose one with var_name."
        )
    if var_name is not None and var_name not in candidates:
        raise ValueError(
            f"var_name={var_name!r} is not a graph of this result, which has {listed(candidates)}."
        )
    return var_name or candidates[0]
