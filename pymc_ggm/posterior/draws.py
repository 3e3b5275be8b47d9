"""One graph's draws, and the Gaussian that each of them gives a data set.

Whatever is given by pair follows the upper triangle, row by row. Draws by (sample, pair) are
sparse, since a pair without an edge has exactly 0.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_ggm.chordal.ordering import to_adjacency
from pymc_ggm.data.arguments import count
from pymc_ggm.gaussian.hiw import chordal_families
from pymc_ggm.gaussian.normal import CollapsedPrecision, Gaussian, MatrixDistribution
from pymc_ggm.gaussian.score import SufficientStatistics
from pymc_ggm.inference.mixing import EdgeErrors, edge_errors, seed_gap
from pymc_ggm.memory import require_memory
from pymc_ggm.rows.distribution import Draw, RowDistribution

# A warning fires when one pair of runs in twenty would differ by more than this.
SEED_GAP_LIMIT = 0.15
# Enough for the ends of a 95% interval. Past 300 nodes a draw takes milliseconds, so fewer.
USUAL_SAMPLES, _SAMPLES_WHEN_LARGE, _LARGE = 4000, 1000, 300
# Averaged probabilities resolve far less than a draw, down to their single precision.
FINEST = 1e-6
CELLS_AT_ONCE = 2_000_000


class Interval(NamedTuple):
    """Means, with the ends of equal-tailed intervals."""

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def interval(samples: Any, prob: float) -> Interval:
    """Summarise each column. Of sparse ones, only those are formed whose ends can leave 0."""
    tail, n_samples = (1 - prob) / 2, samples.shape[0]
    if not sparse.issparse(samples):
        return Interval(samples.mean(axis=0), *np.quantile(samples, [tail, 1 - tail], axis=0))
    by_column, (lower, upper) = samples.tocsc(), np.zeros((2, samples.shape[1]))
    busy = np.flatnonzero(np.diff(by_column.indptr) > tail * (n_samples - 1) - 1e-9)
    for part in np.array_split(busy, 1 + len(busy) * n_samples // CELLS_AT_ONCE):
        _, lower[part], upper[part] = interval(by_column[:, part].toarray(), prob)
    return Interval(by_column.sum(axis=0) / n_samples, lower, upper)


class Indicators(NamedTuple):
    """Whether edges, or lagged effects, are present. ``labels`` names those with some codes.

    ``resolution`` is the least probability that the run tells from 0.
    """

    errors: EdgeErrors
    labels: Callable[[np.ndarray], Any]
    resolution: float

    def resolved(self, probability: np.ndarray) -> np.ndarray:
        return np.clip(probability, self.resolution, 1 - self.resolution)

    def disagreement(self, where: str = "") -> str:
        """Say how another run could differ, if noticeably."""
        if (gap := seed_gap(self.errors.mcse)) <= SEED_GAP_LIMIT:
            return ""
        errors, worst = self.errors, self.errors.mcse.argmax()
        apart = f", and chains differ on it by {errors.chain_gap[worst]:.2f}"
        return (
            f"Another run could differ by {gap:.2f}{where}: the probability of "
            f"{self.labels(errors.codes[[worst]])[0]} has a Monte Carlo error of "
            f"{errors.mcse[worst]:.3f}{apart if errors.chain_gap[worst] else ''}."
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
    def indicators(self) -> Indicators:
        """The edges' probabilities, with what it takes to judge them."""
        averages_odds = self.batches is not None and not self.is_decomposable
        least = FINEST if averages_odds else 0.5 / (self.n_chains * self.n_draws)
        return Indicators(edge_errors(self.edge_lists, self.batches), self.labels, least)

    @property
    def n_nodes(self) -> int:
        return len(self.names)

    @property
    def n_chains(self) -> int:
        return self.edge_lists.shape[0]

    @property
    def n_draws(self) -> int:
        return self.edge_lists.shape[1]

    def labels(self, codes: np.ndarray) -> np.ndarray:
        names = np.array([str(name) for name in self.names], dtype=object)
        return (names + " -- ")[codes // self.n_nodes] + names[codes % self.n_nodes]

    def pair_probabilities(self) -> tuple[np.ndarray, np.ndarray]:
        """Give every pair's probability and Monte Carlo error."""
        errors = self.indicators.errors
        visited = pair_position(*np.divmod(errors.codes, self.n_nodes), self.n_nodes)
        probability, mcse = np.zeros((2, math.comb(self.n_nodes, 2)))
        probability[visited], mcse[visited] = errors.probability, errors.mcse
        return probability, mcse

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

    def edges(self, draws: int | None, samples: int = USUAL_SAMPLES) -> sparse.csr_array:
        """Give evenly spaced graphs by (sample, pair), with 1 for each edge."""
        chosen = self.spaced(np.arange(self.n_draws), draws, samples)
        lists = np.concatenate(self.edge_lists[:, chosen])
        pairs = pair_position(*np.divmod(lists[lists >= 0], self.n_nodes), self.n_nodes)
        entries = np.ones(len(pairs)), (np.nonzero(lists >= 0)[0], pairs)
        return sparse.csr_array(entries, (len(lists), math.comb(self.n_nodes, 2)))


def pair_position(first: np.ndarray, second: np.ndarray, n_nodes: int) -> np.ndarray:
    """Give the places of pairs along the upper triangle, by row."""
    low, high = np.minimum(first, second), np.maximum(first, second)
    return low * (2 * n_nodes - low - 3) // 2 + high - 1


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
        is_repeated = len(selection) > len(self.available)
        labels = np.arange(len(selection)) if is_repeated else self.graphs.draw_labels[selection]
        return {"chain": self.graphs.chain_labels, "draw": labels}

    def matrices(self, selection: np.ndarray) -> Iterator[tuple[Draw, MatrixDistribution]]:
        """Give each selected draw and the covariance's distribution there, chain by chain."""
        for draw in product(range(self.graphs.n_chains), selection.tolist()):
            yield draw, self.matrix_at(*draw)

    def draw(self, selection: np.ndarray, rng: np.random.Generator) -> Iterator[Gaussian]:
        """Draw the graph's Gaussian at each selected draw."""
        return (matrix.draw(rng) for _, matrix in self.matrices(selection))

    def partials(self, selection: np.ndarray, rng: np.random.Generator) -> sparse.csr_array:
        """Draw the partial correlations, by (sample, pair)."""
        n_nodes, pairs, values = self.graphs.n_nodes, [], []
        for entries in (each.entries() for each in self.draw(selection, rng)):
            pairs.append(pair_position(entries.first, entries.second, n_nodes))
            values.append(entries.partial_correlations())
        parts = np.concatenate(values), np.concatenate(pairs), np.cumsum([0, *map(len, values)])
        return sparse.csr_array(parts, (len(values), math.comb(n_nodes, 2)))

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
    """Hyper-inverse-Wishart distributions by (chain, draw), given the ``evidence`` there."""

    def __init__(self, graphs: GraphDraws, evidence: Callable[..., SufficientStatistics]) -> None:
        self._graphs, self._evidence, self._last = graphs, evidence, object()

    def __call__(self, chain: int, draw: int) -> MatrixDistribution:
        if (evidence := self._evidence(chain, draw)) is not self._last:
            self._last, self._location = evidence, evidence.posterior_location
        families = chordal_families(self._graphs.adjacency(chain, draw))
        return CollapsedPrecision(families, float(evidence.delta + evidence.n), self._location)
