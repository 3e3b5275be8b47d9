"""The graphs in a result, read the same way whether `fit` or `pm.sample` drew them."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd

from pymc_ggm.chordal.ordering import to_adjacency
from pymc_ggm.data.arguments import count
from pymc_ggm.data.design import Design
from pymc_ggm.data.messages import listed
from pymc_ggm.gaussian.hiw import chordal_families
from pymc_ggm.gaussian.laws import Entries, Gaussian, HyperInverseWishartLaw, Law, SparseGaussian
from pymc_ggm.gaussian.score import Evidence
from pymc_ggm.inference.mixing import EdgeErrors, edge_errors
from pymc_ggm.results.container import Result, read_dataset
from pymc_ggm.results.layout import SAMPLE
from pymc_ggm.rows.law import Draw, RowLaw
from pymc_ggm.samplers.trace import DIAGONAL, ON_EDGES, Arrays

# A warning fires when one pair of runs in twenty would differ by more than this.
SEED_GAP_LIMIT = 0.15
# Enough for the ends of a 95% interval. Past 300 nodes a draw takes milliseconds, so fewer.
USUAL_SAMPLES, _SAMPLES_WHEN_LARGE, _LARGE = 4000, 1000, 300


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


# The Gaussian behind the data, draw by draw, in one form whoever drew it.
# A result either kept its precisions, or integrated them out. Then, given one draw of everything
# else, the precision is hyper-inverse-Wishart, so it can be restored exactly.


@dataclass(frozen=True, eq=False)
class Gaussians:
    """One data set's Gaussian by draw, in the units in which it was modelled.

    Attributes
    ----------
    available : ndarray
        The positions, within a chain, of the draws at which all of the rows' law is known. `fit`
        may keep its latent values for some draws only.
    matrix_law : callable
        Gives the law of the graph's Gaussian at (chain, draw).
    row_law : RowLaw
        How rows come from that Gaussian.
    rows : ndarray or None
        The observed rows, with NaN for missing cells.
    design : Design or None
        Their covariates, subjects and order in time.
    """

    graphs: GraphDraws
    observed_name: str
    available: np.ndarray
    matrix_law: Callable[[int, int], Law]
    row_law: RowLaw
    rows: np.ndarray | None
    n_rows: int
    design: Design | None = None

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

    def laws(self, selection: np.ndarray) -> Iterator[tuple[Draw, Law]]:
        """Give each selected draw and the covariance's law there, one chain after another."""
        for draw in product(range(self.graphs.n_chains), selection.tolist()):
            yield draw, self.matrix_law(*draw)

    def draw(self, selection: np.ndarray, rng: np.random.Generator) -> Iterator[Gaussian]:
        """Draw the graph's Gaussian at each selected draw."""
        return (law.draw(rng) for _, law in self.laws(selection))

    def innovations(
        self, selection: np.ndarray, rng: np.random.Generator
    ) -> Iterator[tuple[Draw, Gaussian]]:
        """Give each selected draw, and a draw of the Gaussian of a new row's innovation there."""
        for draw, law in self.laws(selection):
            yield draw, self.row_law.innovation(law.draw(rng), draw)


class CollapsedLaws:
    """Hyper-inverse-Wishart laws by (chain, draw). What did not change is not worked out again."""

    def __init__(self, graphs: GraphDraws, evidence: Callable[[int, int], Evidence]) -> None:
        self._graphs, self._evidence = graphs, evidence
        self._last_edges: np.ndarray | None = None
        self._last_evidence: Evidence | None = None

    def __call__(self, chain: int, draw: int) -> Law:
        edges, evidence = self._graphs.edge_lists[chain, draw], self._evidence(chain, draw)
        if self._last_edges is None or not np.array_equal(edges, self._last_edges):
            self._families = chordal_families(self._graphs.adjacency(chain, draw))
        if evidence is not self._last_evidence:
            self._location = evidence.posterior_location
        self._last_edges, self._last_evidence = edges, evidence
        df = float(evidence.delta + evidence.n)
        return HyperInverseWishartLaw(self._families, df, self._location)


def kept_laws(graphs: GraphDraws, precision: Arrays) -> Callable[[int, int], Law]:
    """Give the laws, by (chain, draw), of precisions that were sampled and kept."""

    def law(chain: int, draw: int) -> Law:
        codes = graphs.edge_lists[chain, draw]
        first, second = np.divmod(codes[codes >= 0], graphs.n_nodes)
        values = precision[ON_EDGES][chain, draw, : len(first)]
        return SparseGaussian(Entries(precision[DIAGONAL][chain, draw], first, second, values))

    return law
