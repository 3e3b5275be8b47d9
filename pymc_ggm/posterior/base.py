"""All that a summary or a plot may ask about one network."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit, logit

from pymc_ggm import __version__
from pymc_ggm.chordal.constraints import GraphPrior
from pymc_ggm.chordal.ordering import is_chordal, to_edge_lists
from pymc_ggm.data.arguments import adjacency_matrix, edge_mask
from pymc_ggm.data.design import Design
from pymc_ggm.data.messages import counted, listed, shown
from pymc_ggm.data.table import Table
from pymc_ggm.gaussian.score import Evidence
from pymc_ggm.inference.workers import Workers
from pymc_ggm.posterior.draws import Gaussians, GraphDraws
from pymc_ggm.results.container import Result, read_dataset
from pymc_ggm.rows.law import LayerDraws
from pymc_ggm.rows.protocol import Arrays, RowModel

DONNET_MARIN = (
    "Donnet, S. and Marin, J.-M. An empirical Bayes procedure for the selection of Gaussian "
    "graphical models."
)
_FAMILIES = {
    "gaussian": ("Gaussian rows", None),
    "student_t": (
        "Student-t rows with learned degrees of freedom (Finegold and Drton 2011)",
        "Finegold, M. and Drton, M. (2011). Robust graphical modeling of gene networks using "
        "classical and alternative t-distributions. The Annals of Applied Statistics 5, 1057-1080.",
    ),
    "copula": (
        "a Gaussian copula of the columns' ranks (Hoff 2007)",
        "Hoff, P. D. (2007). Extending the rank likelihood for semiparametric copula estimation. "
        "The Annals of Applied Statistics 1, 265-283.",
    ),
}
_GRAPHS = {
    True: "decomposable graphs with a hyper-inverse-Wishart covariance (Donnet and Marin)",
    False: "all graphs, with a point mass and a normal slab on each entry of the precision",
}


class Description(NamedTuple):
    """Phrases, each of which can follow a colon, and the works that they cite."""

    data: str
    model: str
    prior: str
    sampling: str
    software: str
    references: tuple[str, ...]


def describe_model(result: Result, name: str, n_nodes: int, is_decomposable: bool) -> Description:
    """Describe a graph of a PyMC model, whose other parts only its author knows."""
    posterior = read_dataset(result, "posterior")
    return Description(
        f"{n_nodes} variables",
        f"the graph {shown(name)} of a PyMC model",
        _GRAPHS[is_decomposable],
        _chains(posterior),
        f"PyMC {posterior.attrs.get('inference_library_version', 'of an unknown version')} and "
        f"pymc-ggm, read with version {__version__}",
        (DONNET_MARIN,) * is_decomposable,
    )


def describe_fit(result: Result, tables: list[Table], is_decomposable: bool) -> Description:
    """Describe one network's result. ``tables`` are those of all the networks fitted with it."""
    posterior, design = read_dataset(result, "posterior"), tables[0].design
    rows, source = _FAMILIES["gaussian" if design is None else design.family]
    cites_paper = is_decomposable or bool(read_dataset(result, "saem"))
    return Description(
        _data(tables),
        ", ".join([rows, *([] if design is None else _layers(design))]),
        "; ".join([_GRAPHS[is_decomposable], *_prior(result)]),
        ", ".join([_chains(posterior), *_run(result, posterior.attrs)]),
        f"pymc-ggm {posterior.attrs['inference_library_version']}"
        + (f" ({posterior.attrs['versions']})" if "versions" in posterior.attrs else ""),
        tuple(filter(None, [DONNET_MARIN * cites_paper, source])),
    )


def _data(tables: list[Table]) -> str:
    first, sizes = tables[0], [table.n for table in tables]
    phrases = [f"{counted(sum(sizes), 'row')} of {first.n_nodes} variables"]
    if first.rows is None:
        phrases[0] = f"the covariance of {phrases[0]}"
    if len(tables) > 1:
        phrases.append(f"in {len(tables)} groups of {listed(sizes)} rows")
    if n_missing := sum(table.n_missing for table in tables):
        phrases.append(f"with {counted(n_missing, 'missing cell')} treated as unknowns")
    designs = [table.design for table in tables if table.design is not None]
    if n_subjects := len({subject for design in designs for subject in design.subjects}):
        phrases.append(f"from {counted(n_subjects, 'subject')}")
    if designs and designs[0].lags:
        used = sum(design.n_lagged_pairs for design in designs)
        broken = sum(design.n_broken_pairs for design in designs)
        phrases.append(f"with {used} pairs of successive rows joined by a lag and {broken} broken")
    if first.transform is not None:
        phrases.append(f"as {first.transform.replace('_', ' ')}")
    return ", ".join(phrases + ["standardized"] * first.standardized)


def _layers(design: Design) -> list[str]:
    phrases = {
        f"adjusted for {listed(design.covariate_names)}": design.terms,
        "with a mean for each subject": design.subjects,
        f"with a sparse autoregression on {counted(design.lags, 'lag')}": design.lags,
        "with each subject's own effects spread about the population's": design.varying,
        f"with up to {counted(design.factors, 'hidden factor')}": design.factors,
    }
    return [phrase for phrase, applies in phrases.items() if applies]


def _prior(result: Result) -> list[str]:
    constants, saem = read_dataset(result, "constant_data"), read_dataset(result, "saem")
    phrases = []
    if constants.attrs["prior"] in ("jones", "carvalho_scott"):
        phrases.append(f"the prior {shown(constants.attrs['prior'])} as Donnet and Marin state it")
    for name in ("tau", "r", "delta"):
        if name in constants:
            path = saem.get(f"{name}_by_start")
            is_estimated = path is not None and np.ptp(path.values) > 0
            value = "a matrix" if constants[name].ndim else f"{float(constants[name]):.3g}"
            phrases.append(f"{name} = {value} ({'estimated by SAEM' if is_estimated else 'fixed'})")
    if "similarity" in constants.attrs:
        phrases.append(f"a prior correlation of {constants.attrs['similarity']:.2g} between groups")
    for name in ("required", "forbidden"):
        if n_edges := int(constants[name].sum()) // 2:
            phrases.append(counted(n_edges, f"{name} edge"))
    if (most := int(constants["max_clique"])) < constants.sizes["node"]:
        phrases.append(f"cliques of at most {most}")
    return phrases


def _chains(posterior: xr.Dataset) -> str:
    n_chains, n_draws = (posterior.sizes.get(dim, 1) for dim in ("chain", "draw"))
    return f"{counted(n_chains, 'chain')} of {counted(n_draws, 'draw')}"


def _run(result: Result, settings: dict[Any, Any]) -> list[str]:
    temperatures = int(np.max(read_dataset(result, "sample_stats").get("temperatures", 1)))
    step, seed = settings.get("step", "auto"), settings.get("random_seed")
    phrases = {
        f"by the moves {shown(step)}": step != "auto",
        f"tempered on up to {temperatures} temperatures": temperatures > 1,
        "interrupted": settings.get("interrupted"),
        f"resumed {counted(int(settings.get('resumed', 0)), 'time')}": settings.get("resumed"),
        f"with the seed {seed}": seed is not None,
    }
    return [phrase for phrase, applies in phrases.items() if applies]


class GraphLaw(NamedTuple):
    """The law of a decomposable graph given all else in the first chain's last draw.

    With ``is_fixed``, the evidence is the same in every draw.
    """

    prior: GraphPrior
    evidence: list[Evidence]
    is_fixed: bool = False


class ConditionalOdds(NamedTuple):
    """The prior ``log_odds`` that a pair has in each state of the other networks, by (state, pair).

    ``shares`` are the posterior probabilities of those states.
    """

    log_odds: np.ndarray
    shares: np.ndarray


class Rerun(NamedTuple):
    """The means for any new runs that a question takes."""

    max_effort: float
    workers: Workers
    rng: np.random.Generator


class Posterior(ABC):
    """One network's posterior, from a fit, a PyMC model or an enumeration.

    A question that its source cannot answer raises a ValueError that says why. Whatever is given by
    pair follows the upper triangle, row by row.

    Attributes
    ----------
    result : InferenceData or DataTree
        What it was read from.
    group_labels : list
        Those of all the groups of the fit that it belongs to.
    title : str
        Which of them it is, such as ``site = north``.
    """

    result: Result
    group_labels: tuple[Hashable, ...] = ()
    title = ""

    @property
    @abstractmethod
    def graphs(self) -> GraphDraws: ...

    @property
    def names(self) -> tuple[Hashable, ...]:
        return self.graphs.names

    @property
    def is_decomposable(self) -> bool:
        return self.graphs.is_decomposable

    @property
    def n_samples(self) -> float:
        return self.graphs.n_chains * self.graphs.n_draws

    def index(self, title: str) -> pd.Index:
        """Give the nodes' names as an index."""
        return pd.Index(self.names, name=title, tupleize_cols=False)

    def pair_probabilities(self) -> tuple[np.ndarray, np.ndarray]:
        """Give every pair's probability of an edge, and its Monte Carlo error."""
        return self.graphs.pair_probabilities()

    def top_graphs(self, n: int) -> tuple[list[np.ndarray], np.ndarray]:
        """Give the codes of the edges of the most probable graphs, and their probabilities."""
        samples = np.concatenate(self.graphs.edge_lists)
        keys = (np.sort(edges[edges >= 0]).tobytes() for edges in samples)
        found, times = zip(*Counter(keys).most_common(n), strict=True)
        return [np.frombuffer(key, samples.dtype) for key in found], np.array(times) / len(samples)

    def prior_probabilities(self) -> np.ndarray:
        """Give each pair's prior probability of an edge. Where it is unknown, warn and give NaN."""
        raise self._cannot("give prior odds")

    def conditional_odds(self) -> ConditionalOdds | None:
        """Give those odds; None if no other network bears on this one."""
        return None

    def graph_law(self) -> GraphLaw | None:
        """Give that law, unless the graph has none in closed form or some of it was not kept."""
        return None

    @property
    def data_sets(self) -> list[str]:
        """The names of the Gaussian data sets that lie on the graph."""
        return []

    def gaussians(self, observed: str | None = None, graph: Any = None) -> Gaussians:
        """Give one data set's Gaussians, on the sampled graphs or on the fixed ``graph``."""
        graphs = self.graphs
        if graph is not None:
            edges = to_edge_lists(_chordal_graph(graph, graphs.names))
            shape = (graphs.n_chains, graphs.n_draws, len(edges))
            graphs = replace(graphs, edge_lists=np.broadcast_to(edges, shape), batches=None)
        return self._gaussians(graphs, observed)

    def _gaussians(self, graphs: GraphDraws, observed: str | None) -> Gaussians:
        raise self._cannot("give a precision")

    def row_model(self, gaussians: Gaussians) -> tuple[RowModel, np.ndarray | None]:
        """Give the model of a data set's rows, and their residuals if it takes them for normal."""
        raise self._cannot("give its rows")

    @property
    def table(self) -> Table:
        """The prepared data of a fit."""
        raise ValueError(
            "result must come from fit and keep its constant_data group; this one has no record "
            "of a fit's data and prior."
        )

    @property
    def layer_draws(self) -> LayerDraws:
        """The draws of the variables that the layers of its rows declare."""
        return LayerDraws({}, {}, np.zeros(0, int))

    def unobserved_pairs(self) -> np.ndarray:
        """Mark the pairs on which the rows cannot bear."""
        return np.zeros(math.comb(len(self.names), 2), bool)

    def scalar_parameters(self) -> Arrays:
        """Give the (chain, draw) parameters whose chains no one else has checked."""
        return {}

    def curves(self, parameter: str, values: np.ndarray | None, rerun: Rerun) -> "Curves | None":
        """Follow the edges as "tau" or "r" changes. None if the prior has no such single number."""
        raise self._cannot("vary its prior")

    def description(self) -> Description:
        """Say what was fitted, and how."""
        raise self._cannot("be reported")

    def advice_on_mixing(self) -> str:
        """Say how to run longer, as a sentence without its full stop."""
        raise self._cannot("run longer")

    def advice_on_modes(self) -> str:
        """Say how to reach a mode that all chains have missed."""
        raise self._cannot("run again")

    def as_observed(self, tables: xr.DataArray) -> xr.DataArray:
        """Give replicates the dimensions that the data have, so that ArviZ can match them."""
        return tables

    def row_dimension(self, observed: str) -> str:
        """Name the dimension of a data set's pointwise log likelihood."""
        return "row"

    def _cannot(self, what: str) -> ValueError:
        return ValueError(f"This result cannot {what}.")


def _chordal_graph(graph: Any, names: tuple[Hashable, ...]) -> np.ndarray:
    is_pairs = isinstance(graph, list | tuple | set) or "node_bis" in getattr(graph, "columns", ())
    read = edge_mask if is_pairs else adjacency_matrix
    adjacency = np.ascontiguousarray(read("graph", graph, names), dtype=np.int8)
    if not is_chordal(adjacency):
        raise ValueError(
            "graph is not chordal: it has a cycle of four or more nodes without a chord. Add "
            "chords (networkx.complete_to_chordal_graph), or take a graph from top_graphs."
        )
    return adjacency


# By default tau, or the odds of r, go from a quarter of their value to four times it.
_STEPS = np.log([1 / 4, 1 / 2, 1, 2, 4])
_SCALES = {"tau": (np.log, np.exp), "r": (logit, expit)}


class Curves(NamedTuple):
    """The posterior at each of some values, and how those were found."""

    used: float
    values: np.ndarray
    posteriors: list["Posterior"]
    method: str

    @property
    def probability(self) -> np.ndarray:
        """Every pair's, as (value, pair)."""
        return np.array([each.pair_probabilities()[0] for each in self.posteriors], ndmin=2)

    @property
    def mcse(self) -> np.ndarray:
        return np.array([each.pair_probabilities()[1] for each in self.posteriors], ndmin=2)


def values_around(parameter: str, used: float, reach: float = 1.0) -> np.ndarray:
    """Give the default values, or those that reach only a share as far."""
    forth, back = _SCALES[parameter]
    return np.where(_STEPS == 0, used, back(forth(used) + reach * _STEPS))


def values_inwards(r: float, n_nodes: int) -> np.ndarray:
    """Go from an r at the boundary, around which nothing changes, to one that a user might fix."""
    ordinary = 0.5 if r > 0.5 else min(0.5, 2 / (n_nodes - 1))
    return np.sort([r, *expit(np.linspace(logit(r), logit(ordinary), len(_STEPS))[1:])])
