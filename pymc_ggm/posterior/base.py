"""All that a summary or a plot may ask about one network, whoever sampled it."""

import math
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit, logit

from pymc_ggm.chordal.constraints import GraphPrior
from pymc_ggm.chordal.ordering import count_edges, is_chordal, to_adjacency, to_edge_lists
from pymc_ggm.data.arguments import Seed, adjacency_matrix, count, edge_mask, make_rng, positive
from pymc_ggm.data.messages import listed
from pymc_ggm.gaussian.hiw import chordal_families
from pymc_ggm.gaussian.normal import (
    CollapsedPrecision,
    Entries,
    Gaussian,
    MatrixDistribution,
)
from pymc_ggm.gaussian.score import SufficientStatistics
from pymc_ggm.inference.mixing import (
    EdgeErrors,
    batch_totals,
    edge_errors,
    errors_of_means,
    seed_gap,
    visited_codes,
)
from pymc_ggm.inference.mixing import standard_error as standard_error
from pymc_ggm.inference.workers import Workers, open_workers
from pymc_ggm.memory import require_memory
from pymc_ggm.results.container import Result as Result
from pymc_ggm.results.container import import_arviz as import_arviz
from pymc_ggm.results.container import read_dataset as read_dataset
from pymc_ggm.results.layout import PAIR as PAIR
from pymc_ggm.results.layout import SAMPLE as SAMPLE
from pymc_ggm.results.layout import by_chain_and_draw, read_batches
from pymc_ggm.rows.distribution import Draw, FittedRows, LayerDraws, RowDistribution
from pymc_ggm.samplers.trace import DIAGONAL, ON_EDGES, Arrays

# A warning fires when one pair of runs in twenty would differ by more than this.
SEED_GAP_LIMIT = 0.15
# Enough for the ends of a 95% interval. Past 300 nodes a draw takes milliseconds, so fewer.
USUAL_SAMPLES, _SAMPLES_WHEN_LARGE, _LARGE = 4000, 1000, 300
# Averaged probabilities resolve far less than a draw, down to their single precision.
_FINEST, _BATCHES = 1e-6, 48
# By default tau, or the odds of r, go from a quarter of their value to four times it.
_STEPS = np.log([1 / 4, 1 / 2, 1, 2, 4])
_SCALES = {"tau": (np.log, np.exp), "r": (logit, expit)}
# A series whose range is less than this share of its variable's size differs only by rounding.
_ROUNDING = 1e-10


class Indicators(NamedTuple):
    """Whether edges, or lagged effects, are present. ``labels`` names those with some codes.

    ``resolution`` is the least probability that the run tells from 0, and ``by_chain`` gives each
    chain's probability of one code.
    """

    errors: EdgeErrors
    labels: Callable[[np.ndarray], Any]
    resolution: float
    by_chain: Callable[[int], np.ndarray]

    @property
    def seed_gap(self) -> float:
        """The difference in any probability that another run would exceed one time in twenty."""
        return seed_gap(self.errors.mcse)

    def resolved(self, probability: np.ndarray) -> np.ndarray:
        return np.clip(probability, self.resolution, 1 - self.resolution)

    def disagreement(self, where: str = "") -> str:
        """Say how another run could differ, if noticeably."""
        if (gap := self.seed_gap) <= SEED_GAP_LIMIT:
            return ""
        errors, worst = self.errors, self.errors.mcse.argmax()
        own = self.by_chain(errors.codes[worst])
        apart = f", and lies between {own.min():.2f} and {own.max():.2f} in different chains"
        return (
            f"Another run could differ by {gap:.2f}{where}: the probability of "
            f"{self.labels(errors.codes[[worst]])[0]} has a Monte Carlo error of "
            f"{errors.mcse[worst]:.3f}{apart if len(own) > 1 else ''}."
        )


@dataclass(frozen=True, eq=False)
class GraphDraws:
    """One graph variable's draws, as (chain, draw, slot) lists of edges.

    ``batches`` holds (chain, batch, pair) edge probabilities that are better than the draws'
    counts, where the sampler gave any. ``is_decomposable`` says that every draw must be chordal.
    """

    names: tuple[Hashable, ...]
    edge_lists: np.ndarray
    var_name: str
    chain_labels: np.ndarray
    draw_labels: np.ndarray
    batches: np.ndarray | None = None
    is_decomposable: bool = True

    @cached_property
    def errors(self) -> EdgeErrors:
        """The edges' probabilities, with their Monte Carlo errors."""
        return edge_errors(self.edge_lists, self.batches)

    @property
    def n_nodes(self) -> int:
        return len(self.names)

    @property
    def n_chains(self) -> int:
        return self.edge_lists.shape[0]

    @property
    def n_draws(self) -> int:
        return self.edge_lists.shape[1]

    def pair_probabilities(self) -> tuple[np.ndarray, np.ndarray]:
        """Give every pair's probability and Monte Carlo error, along the upper triangle by row."""
        visited = pair_position(*np.divmod(self.errors.codes, self.n_nodes), self.n_nodes)
        probability, mcse = np.zeros((2, self.n_nodes * (self.n_nodes - 1) // 2))
        probability[visited], mcse[visited] = self.errors.probability, self.errors.mcse
        return probability, mcse

    def indicators(self) -> Indicators:
        """Give the edges' probabilities, with what it takes to judge them."""
        names = np.array([str(name) for name in self.names], dtype=object)
        averages_odds = self.batches is not None and not self.is_decomposable
        return Indicators(
            self.errors,
            lambda codes: (names + " -- ")[codes // self.n_nodes] + names[codes % self.n_nodes],
            _FINEST if averages_odds else 0.5 / (self.n_chains * self.n_draws),
            lambda code: (self.edge_lists == code).sum(axis=(1, 2)) / self.n_draws,
        )

    def is_visited(self) -> np.ndarray:
        """Mark those of the `errors` whose edge some draw holds."""
        return np.isin(self.errors.codes, visited_codes(self.edge_lists)[0], kind="table")

    def by_chain(self) -> tuple[np.ndarray, np.ndarray]:
        """Give codes, and their probabilities in each chain, or in each half of a single one."""
        lists, batches = self.edge_lists, self.batches
        if self.n_chains == 1:
            lists, batches = lists[0, self.n_draws % 2 :].reshape(2, self.n_draws // 2, -1), None
        codes, counts, lengths = batch_totals(lists, batches)
        return codes, counts.sum(axis=1, dtype=float) / lengths.sum()

    def top_graphs(self, n: int) -> tuple[list[np.ndarray], np.ndarray]:
        samples = np.concatenate(self.edge_lists)
        keys = (np.sort(edges[edges >= 0]).tobytes() for edges in samples)
        found, times = zip(*Counter(keys).most_common(n), strict=True)
        return [np.frombuffer(key, samples.dtype) for key in found], np.array(times) / len(samples)

    def adjacency(self, chain: int, draw: int) -> np.ndarray:
        """Give one draw as a matrix."""
        return to_adjacency(self.edge_lists[chain, draw], self.n_nodes)

    def spaced(
        self, positions: np.ndarray, draws: int | None, samples: int = USUAL_SAMPLES
    ) -> np.ndarray:
        """Take ``draws`` of the positions evenly; by default up to ``samples`` over all chains."""
        if draws is None:
            samples = min(samples, _SAMPLES_WHEN_LARGE) if self.n_nodes > _LARGE else samples
            draws = min(len(positions), -(-samples // self.n_chains))
        draws = count("draws", draws)
        require_memory(24.0 * draws, f"The positions of {draws:,} draws", "Ask for fewer.")
        return positions[np.arange(draws) * len(positions) // draws]

    def index(self, title: str) -> pd.Index:
        """Give the names as an index."""
        return pd.Index(self.names, name=title, tupleize_cols=False)


def pair_position(first: np.ndarray, second: np.ndarray, n_nodes: int) -> np.ndarray:
    """Give the places of pairs along the upper triangle, by row."""
    low, high = np.minimum(first, second), np.maximum(first, second)
    return low * (2 * n_nodes - low - 3) // 2 + high - 1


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


@dataclass(frozen=True, eq=False)
class Gaussians:
    """One data set by draw: the graph's Gaussian, and the distribution of the rows about it.

    Attributes
    ----------
    available : ndarray
        The positions, within a chain, of the draws at which all of that distribution is known.
        `fit` may keep its latent values for some draws only.
    matrix_at : callable
        Gives the distribution of the graph's Gaussian at (chain, draw).
    """

    graphs: GraphDraws
    observed_name: str
    available: np.ndarray
    matrix_at: Callable[[int, int], MatrixDistribution]
    rows: RowDistribution

    def select(self, draws: int | None, samples: int = USUAL_SAMPLES) -> np.ndarray:
        """Choose among the available draws, as `GraphDraws.spaced` does."""
        return self.graphs.spaced(self.available, draws, samples)

    def coords(self, selection: np.ndarray) -> dict[str, np.ndarray]:
        """Label selected draws as the result does, unless some are used twice."""
        labels = self.graphs.draw_labels[selection]
        repeated = len(selection) > len(self.available)
        return {
            "chain": self.graphs.chain_labels,
            "draw": np.arange(len(selection)) if repeated else labels,
        }

    def matrices(self, selection: np.ndarray) -> Iterator[tuple[Draw, MatrixDistribution]]:
        """Give each selected draw and the covariance's distribution there, chain by chain."""
        for draw in product(range(self.graphs.n_chains), selection.tolist()):
            yield draw, self.matrix_at(*draw)

    def draw(self, selection: np.ndarray, rng: np.random.Generator) -> Iterator[Gaussian]:
        """Draw the graph's Gaussian at each selected draw."""
        return (matrix.draw(rng) for _, matrix in self.matrices(selection))

    def innovations(
        self, selection: np.ndarray, rng: np.random.Generator
    ) -> Iterator[tuple[Draw, Gaussian]]:
        """Give each selected draw, and a draw of the Gaussian of a new row's innovation there."""
        for draw, matrix in self.matrices(selection):
            yield draw, self.rows.innovation(matrix.draw(rng), draw)

    def mean_precision(self, selection: np.ndarray) -> np.ndarray:
        """Average the graph's precision, in closed form given each graph."""
        total = np.zeros((self.graphs.n_nodes,) * 2)
        for _, matrix in self.matrices(selection):
            matrix.add_mean_precision(1 / (self.graphs.n_chains * len(selection)), total)
        return total

    def innovation_precision(self, rng: np.random.Generator) -> np.ndarray:
        """Average the precision of a row's innovation over a few draws."""
        selection = self.select(None, 50)
        total = sum(each.precision() for _, each in self.innovations(selection, rng))
        return np.asarray(total) / (self.graphs.n_chains * len(selection))


class CollapsedMatrices:
    """Hyper-inverse-Wishart distributions by (chain, draw). Only changes are worked out."""

    def __init__(
        self, graphs: GraphDraws, evidence: Callable[[int, int], SufficientStatistics]
    ) -> None:
        self._graphs, self._evidence = graphs, evidence
        self._last_edges: np.ndarray | None = None
        self._last_evidence: SufficientStatistics | None = None

    def __call__(self, chain: int, draw: int) -> MatrixDistribution:
        edges, evidence = self._graphs.edge_lists[chain, draw], self._evidence(chain, draw)
        if self._last_edges is None or not np.array_equal(edges, self._last_edges):
            self._families = chordal_families(self._graphs.adjacency(chain, draw))
        if evidence is not self._last_evidence:
            self._location = evidence.posterior_location
        self._last_edges, self._last_evidence = edges, evidence
        df = float(evidence.delta + evidence.n)
        return CollapsedPrecision(self._families, df, self._location)


def kept_matrices(
    graphs: GraphDraws, precision: Arrays
) -> Callable[[int, int], MatrixDistribution]:
    """Give the distributions, by (chain, draw), of precisions that were sampled and kept."""

    def matrix(chain: int, draw: int) -> MatrixDistribution:
        codes = graphs.edge_lists[chain, draw]
        first, second = np.divmod(codes[codes >= 0], graphs.n_nodes)
        values = precision[ON_EDGES][chain, draw, : len(first)]
        return Gaussian(Entries(precision[DIAGONAL][chain, draw], first, second, values))

    return matrix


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


class ConditionalOdds(NamedTuple):
    """The prior ``log_odds`` that a pair has in each state of the other networks, by (state, pair).

    ``shares`` are the posterior probabilities of those states.
    """

    log_odds: np.ndarray
    shares: np.ndarray


class Traces(NamedTuple):
    """The (chain, draw) series beside the edges. ``round_trips`` is None without tempering."""

    series: Arrays
    round_trips: np.ndarray | None


class Rerun(NamedTuple):
    """The means for any new runs that a question takes."""

    max_effort: float
    workers: Workers
    rng: np.random.Generator


@contextmanager
def reruns(max_effort: float, cores: int | None, progressbar: bool, seed: Seed) -> Iterator[Rerun]:
    """Check the user's arguments, and keep the workers while the block lasts."""
    max_effort = positive("max_effort", max_effort)
    with open_workers(cores, None, progressbar) as workers:
        yield Rerun(max_effort, workers, make_rng(seed))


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
    conditional_odds, graph_conditional : callable
        Give None where no other network bears on this one, or the graph has no closed form.
    data_sets : list of str
        The names of the Gaussian data sets that lie on the graph.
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
    conditional_odds: Callable[[], ConditionalOdds | None] = lambda: None
    graph_conditional: Callable[[], GraphConditional | None] = lambda: None
    data_sets: Sequence[str] = ()
    read_gaussians: Callable[[GraphDraws, str | None], Gaussians] = _refuse
    read_rows: Callable[[], FittedRows] | None = None
    may_stick: Callable[[], bool] = lambda: True
    curves: Callable[[str, np.ndarray | None, Rerun], "Curves | None"] = _refuse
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

    def gaussians(self, observed: str | None = None, graph: Any = None) -> Gaussians:
        """Give one data set's Gaussians, on the sampled graphs or on the fixed ``graph``."""
        graphs = self.graphs
        if graph is not None:
            edges = to_edge_lists(_chordal_graph(graph, graphs.names))
            shape = (graphs.n_chains, graphs.n_draws, len(edges))
            graphs = replace(graphs, edge_lists=np.broadcast_to(edges, shape), batches=None)
        return self.read_gaussians(graphs, observed)

    @property
    def rows(self) -> FittedRows:
        """The distribution of a fit's rows."""
        if self.read_rows is None:
            raise ValueError(
                "result must come from fit and keep its constant_data group; this one has no "
                "record of a fit's data and prior."
            )
        return self.read_rows()

    @property
    def layer_draws(self) -> LayerDraws:
        """The draws of the variables that the layers of its rows declare."""
        return LayerDraws({}, {}, np.zeros(0, int)) if self.read_rows is None else self.rows.draws

    def unobserved_pairs(self) -> np.ndarray:
        """Mark the pairs on which the rows cannot bear."""
        if self.read_rows is None:
            return np.zeros(math.comb(len(self.names), 2), bool)
        return self.rows.unobserved_pairs()

    def indicators(self, name: str, labels: Callable[[np.ndarray], Any]) -> Indicators:
        """Say where a layer's variable is not 0: averaged over the whole run, or else counted."""
        draws, batches = self.layer_draws[name], read_batches(self.result, "row_batches")
        if batches is not None:
            means, least = batches["probability"].values, _FINEST
        else:
            counted = draws.reshape(*draws.shape[:2], -1) != 0
            parts = np.array_split(counted, min(_BATCHES, counted.shape[1]), axis=1)
            means = np.stack([part.mean(axis=1) for part in parts], axis=1)
            least = 0.5 / math.prod(draws.shape[:2])
        by_chain = means.mean(axis=1, dtype=float)
        found = np.where(by_chain.mean(axis=0) > 1 - _FINEST, 1.0, by_chain.mean(axis=0))
        spread = errors_of_means(means), np.ptp(by_chain, axis=0), by_chain.var(axis=0)
        errors = EdgeErrors(np.arange(len(found)), found, *spread)
        return Indicators(errors, labels, least, lambda code: by_chain[:, code])

    def traces(self) -> Traces:
        """Give the edge count, the log posterior, and a fit's single parameters.

        A model has its divergences, and the slowest entry of each of its other variables.
        """
        n_edges = count_edges(self.graphs.edge_lists)
        stats = read_dataset(self.result, "sample_stats")

        def by_step(name: str) -> np.ndarray | None:
            # A Zarr trace keeps each step's statistics apart, under a prefix.
            matches = [re.fullmatch(rf"(?:sampler_(\d+)__)?{name}", str(key)) for key in stats]
            found = sorted((int(match[1] or 0), match[0]) for match in matches if match)
            arrays = [by_chain_and_draw(stats[key]).values for _, key in found]
            if not arrays or arrays[0].shape[:2] != n_edges.shape:
                return None
            return np.concatenate([each.reshape(*n_edges.shape, -1) for each in arrays], axis=2)

        def own(name: str) -> np.ndarray | None:
            values = by_step(name)
            return None if values is None else values[:, :, min(step, values.shape[2] - 1)]

        # Where a model has several graphs, this one's step is the one that reports its edge count.
        counts, series = by_step("n_edges"), {"n_edges": n_edges}
        step = 0 if counts is None else int(np.argmax((counts == n_edges[..., None]).sum((0, 1))))
        if (logs := own("lp" if own("log_posterior") is None else "log_posterior")) is not None:
            series["log_posterior"] = logs
        for name, values in read_dataset(self.result, "posterior").items():
            if set(values.dims) <= set(SAMPLE):
                series.setdefault(str(name), by_chain_and_draw(values).values.astype(float))
            elif self.read_rows is None and name != self.graphs.var_name:
                series |= _slowest_entry(by_chain_and_draw(values))
        if (diverging := by_step("diverging")) is not None:
            series["divergences"] = diverging.any(axis=2).astype(float)
        is_tempered = (rungs := own("temperatures")) is not None and (rungs > 1).any()
        return Traces(series, own("round_trips") if is_tempered else None)

    def holds(self, group: str, name: str) -> bool:
        return name in read_dataset(self.result, group)

    def add_replicates(self, tables: xr.DataArray) -> None:
        others = read_dataset(self.result, "posterior_predictive")
        self.result["posterior_predictive"] = others.assign({tables.name: tables})

    def with_log_likelihood(self, terms: xr.DataArray) -> Result:
        """Put one data set's (chain, draw, row) terms in the result, and give that."""
        name, data = str(terms.name), read_dataset(self.result, "observed_data").get(terms.name)
        if self.read_rows is None and "row" in terms.dims:
            # ArviZ lines a model's terms up with its data by the name and labels of their rows.
            row = terms["row"].rename(f"{name}_row")
            if data is not None and data.shape[:-1] == row.shape:
                row = data[data.dims[0]]
            terms = terms.rename(row=row.name).assign_coords({row.name: row.values})
        others = read_dataset(self.result, "log_likelihood").drop_vars(name, errors="ignore")
        unused = set(others.dims) - {dim for each in others.values() for dim in each.dims}
        self.result["log_likelihood"] = others.drop_dims(unused).assign({name: terms})
        return self.result


def _slowest_entry(variable: xr.DataArray) -> Arrays:
    """Find the entry whose variance lies most between stretches of the chains, if any moves."""
    values = variable.values.reshape(*variable.shape[:2], -1)
    # An exact zero of an inverse, or the diagonal of a correlation, moves in its last digits.
    spans = np.nan_to_num(np.ptp(values.astype(float), axis=(0, 1)), nan=np.inf)
    sizes = np.abs(values[0, 0]).reshape(variable.shape[2:])
    if sizes.ndim > 1 and sizes.shape[-1] == sizes.shape[-2]:
        roots = np.sqrt(np.diagonal(sizes, axis1=-2, axis2=-1))
        sizes = roots[..., None] * roots[..., None, :]
    if not len(moving := np.flatnonzero(spans > _ROUNDING * sizes.ravel())):
        return {}
    parts = np.array_split(values[..., moving], min(10, values.shape[1]), axis=1)
    with np.errstate(invalid="ignore"):
        between = np.var([part.mean(axis=1) for part in parts], axis=(0, 1))
        worst = moving[np.argmax(between / values[..., moving].var(axis=(0, 1)))]
    places = zip(variable.dims[2:], np.unravel_index(worst, variable.shape[2:]), strict=True)
    labels = ", ".join(str(variable[dim].values[k]) for dim, k in places)
    return {f"{variable.name}[{labels}]": values[..., worst].astype(float)}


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
