"""The prior of ``graphs="all"``: a point mass and a slab on each entry of the precision."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, NoReturn

import numpy as np

from pymc_ggm.chordal.constraints import Constraints, GraphPrior
from pymc_ggm.chordal.enumeration import adjacency_from_edges
from pymc_ggm.data.arguments import edge_probability, positive
from pymc_ggm.data.messages import Cure, listed
from pymc_ggm.data.quality import relations
from pymc_ggm.data.table import Table
from pymc_ggm.gaussian.predictors import all_predictors, best_predictors, blocks
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.samplers import knowledge
from pymc_ggm.samplers.knowledge import pool_alike_pairs
from pymc_ggm.samplers.protocol import MStep, PriorOptions, SaemStatistics
from pymc_ggm.samplers.spike_slab.sampler import SpikeSlabSampler
from pymc_ggm.samplers.spike_slab.target import SCALE_SHAPE, SHAPE
from pymc_ggm.samplers.trace import Arrays

# Below this variance inflation, or with fewer parts, single edges lead to a relation.
_LEAST_INFLATION, _FEWEST_PARTS = 3.0, 3
_MOST_PARTS, _SPARE_ROWS, _RIDGE = 64, 20, 1e-6
# A relation is still worth a start if it would repay edges this many times cheaper.
_DOUBT = 3.0


class NearSum(NamedTuple):
    """Standardised ``members`` times ``weights`` have unit variance. The first is the sum.

    ``is_probable`` says that their clique repays its edges, by a rough and cautious count.
    """

    members: np.ndarray
    weights: np.ndarray
    is_probable: bool


def find_relations(correlation: np.ndarray, n_rows: float, prior: GraphPrior) -> list[NearSum]:
    """Give each variable's best relation, the most probable first, and none twice."""
    n_nodes = len(correlation)
    most_parts = min(_MOST_PARTS, n_nodes - 1, int(n_rows / 2))
    if most_parts < _FEWEST_PARTS:
        return []
    correlation = (correlation + _RIDGE * np.eye(n_nodes)) / (1 + _RIDGE)
    if n_rows >= n_nodes + _SPARE_ROWS:
        precision = np.linalg.inv(correlation)
        inflation = precision.diagonal() * (1 - n_nodes / n_rows)
        lists = all_predictors(precision, np.flatnonzero(inflation > _LEAST_INFLATION))
    else:
        lists = best_predictors(correlation, n_rows)
    lists = lists[:, : most_parts + 1]
    factors = np.linalg.cholesky(blocks(correlation, np.roll(lists, -1, axis=1)))
    unexplained = np.maximum(1 - np.cumsum(factors[:, -1, :-1] ** 2, axis=1), _RIDGE)
    n_parts, r = np.arange(1, lists.shape[1]), float(np.mean(np.asarray(prior.r)))
    # A star of single edges already explains about the sum of the squared correlations.
    by_star = np.cumsum(correlation[lists[:, :1], lists[:, 1:]] ** 2, axis=1)
    # Once each part is pinned down too, its scale grows, and the prior charges its edges for that.
    tightness = np.maximum(-np.log(unexplained * n_parts), 0)
    spare_rows = np.maximum(n_rows - n_parts * (SHAPE + 2 * SCALE_SHAPE + n_parts - 3), 0)
    gains = n_rows / 2 * (-np.log(unexplained) - tightness - by_star) + spare_rows / 2 * tightness
    prices = n_parts * (n_parts + 1) / 2 * (np.log(n_rows) / 2 + max(np.log((1 - r) / r), 0) + 1)
    sizes = (gains - prices / _DOUBT).argmax(axis=1) + 1

    found, taken = [], np.zeros(n_nodes, bool)
    for k in np.argsort(-(gains - prices / _DOUBT).max(axis=1)):
        size, members = sizes[k], lists[k, : sizes[k] + 1]
        gain, price = gains[k, size - 1], prices[size - 1]
        is_allowed = not prior.constraints.forbidden[np.ix_(members, members)].any()
        if size >= _FEWEST_PARTS and gain > price / _DOUBT and is_allowed and not taken[members[0]]:
            column = np.linalg.solve(correlation[np.ix_(members, members)], np.eye(size + 1)[0])
            found.append(NearSum(members, column / np.sqrt(column[0]), gain > price))
            taken[members] = True
    return found


# A dense start gives each node its strongest partners: all on a small graph, and at least these.
_FEWEST_PARTNERS, _MOST_PARTNERS, _PARTNERS_IN_ALL = 8, 24, 2400
_PASSES = 4


def sparse_start(variances: np.ndarray, constraints: Constraints) -> np.ndarray:
    """Give independent variables, but for a trace of each required edge."""
    correlations = np.eye(len(variances)) + constraints.required / (10 * len(variances))
    return correlations / np.sqrt(np.outer(variances, variances))


def start_from_data(scatter: Scatter, prior: GraphPrior, is_dense: bool) -> np.ndarray:
    """Start from one side. Both hold the probable relations, and the dense one doubtful ones."""
    spread = np.sqrt(scatter.matrix.diagonal())
    correlation = scatter.matrix / np.outer(spread, spread)
    relations = [
        relation
        for relation in find_relations(correlation, scatter.n, prior)
        if is_dense or relation.is_probable
    ]
    for relation in relations:
        total = relation.members[0]
        correlation[total] = correlation[:, total] = np.arange(len(spread)) == total
    if is_dense:
        precision = _dense_start(correlation, scatter.n, prior.constraints)
    else:
        precision = sparse_start(np.ones(len(spread)), prior.constraints)
    for members, weights, _ in relations:
        precision[np.ix_(members, members)] += np.outer(weights, weights)
    return precision * scatter.n / np.outer(spread, spread)


def _dense_start(correlation: np.ndarray, n_rows: float, constraints: Constraints) -> np.ndarray:
    """Fit far too many edges, so that a chain has to lose those that no single edge leads to."""
    n_nodes = len(correlation)
    # A ridge that vanishes with plenty of rows, and takes over when they are too few.
    ridge = (n_nodes / (2 * n_rows)) ** 2 + 1e-6
    correlation = (correlation + ridge * np.eye(n_nodes)) / (1 + ridge)
    inverse = np.linalg.inv(correlation)
    strength = inverse**2 / inverse.diagonal()
    n_partners = min(max(_PARTNERS_IN_ALL // n_nodes, _FEWEST_PARTNERS), _MOST_PARTNERS)
    graph = np.zeros((n_nodes, n_nodes), bool)
    np.put_along_axis(graph, np.argsort(-strength, axis=1)[:, : n_partners + 1], True, axis=1)
    graph = (graph | graph.T | constraints.required) & ~constraints.forbidden
    np.fill_diagonal(graph, True)
    if not graph.all():
        inverse = np.linalg.inv(_select_covariance(correlation, graph))
    precision = np.where(graph, inverse + inverse.T, 0.0) / 2
    precision[constraints.required & (precision == 0)] = 1e-9
    return precision + max(1e-3 - np.linalg.eigvalsh(precision)[0], 0.0) * np.eye(n_nodes)


def _select_covariance(correlation: np.ndarray, graph: np.ndarray) -> np.ndarray:
    """Approach the matrix that agrees on the graph, and whose inverse is zero off it.

    Each node is regressed on its neighbours in turn (Hastie, Tibshirani and Friedman 2009).
    """
    fitted = correlation.copy()
    for j in np.tile(np.arange(len(graph)), _PASSES):
        others = np.flatnonzero(graph[j] & (np.arange(len(graph)) != j))
        rows = fitted[others]
        fitted[j] = fitted[:, j] = np.linalg.solve(rows[:, others], correlation[others, j]) @ rows
        fitted[j, j] = 1.0
    return fitted


# SAEM counts one more edge, of this width. Without it, noise would be fitted by a slab so narrow
# that it is the point mass, with every edge "present".
WIDE_EDGE = 1.0
# And this many more gaps a node. On a small graph a few true edges would otherwise raise r so far
# that chords keep some probability however many rows there are.
GAPS_A_NODE = 4

_NO_MEANING = {
    "prior": "the named priors are on decomposable graphs. Set tau and r yourself",
    "delta": "this prior has no degrees of freedom to choose. tau sets the size of edges",
    "step": "the paper's moves keep a graph decomposable, and this model has one sampler",
    "max_clique": "its sampler does not follow cliques. Forbid edges, or lower r",
}
_PRIOR_SWEEPS, _PRIOR_EFFORT = 20_000, 1.5
# Columns that only this share of noise keeps apart are refused, before the sampler's own limit.
_FINEST_NOISE = 1e-6


@dataclass(frozen=True, eq=False)
class SpikeSlabPrior:
    """A `Prior` on any graph, which `target` states. ``variances`` gives each variable's units."""

    graphs: ClassVar[str] = "all"
    name: ClassVar[str] = "spike_and_slab"
    step: ClassVar[str] = "auto"

    tau: float | None
    r: float | np.ndarray | None
    constraints: Constraints
    variances: np.ndarray

    @classmethod
    def choose(cls, table: Table, options: PriorOptions) -> "SpikeSlabPrior":
        for name, reason in _NO_MEANING.items():
            if (value := getattr(options, name)) != getattr(PriorOptions, name):
                _refuse(Cure(**{name: value}), reason)
        constraints = knowledge.given_constraints(table, options)
        for i, j in np.argwhere(constraints.required & constraints.forbidden):
            raise ValueError(
                f"The edge ({table.names[i]}, {table.names[j]}) is both required and forbidden."
            )
        _refuse_exact_relations(table)
        tau = None if options.tau is None else positive("tau", options.tau)
        r = None if options.r is None else edge_probability("r", options.r, table.names)
        return cls(tau, r, constraints, table.scatter.diagonal() / table.n)

    @property
    def estimates(self) -> tuple[bool, bool]:
        return self.tau is None, self.r is None

    def at(self, tau: float | None, r: float | np.ndarray | None) -> "SpikeSlabPrior":
        return replace(self, tau=tau, r=r)

    def graph_prior(self) -> GraphPrior:
        if self.r is None:
            raise ValueError("r has not been estimated yet.")
        return GraphPrior(self.constraints, self.r)

    def sampler(self, scatter: Scatter, rng: np.random.Generator, chain: int) -> SpikeSlabSampler:
        """Start every second chain from the dense side."""
        if scatter.n > 0 and scatter.matrix.diagonal().all():
            start = start_from_data(scatter, self.graph_prior(), is_dense=chain % 2 == 1)
        else:
            start = sparse_start(self.variances, self.constraints)
        return SpikeSlabSampler(self, scatter, rng, start)

    def paper_sampler(self, scatter: Scatter, rng: np.random.Generator) -> NoReturn:
        _refuse(Cure(schedule="paper"), "it is made of the paper's moves")

    def load_kernels(self) -> None:
        small = SpikeSlabPrior(0.5, 0.5, Constraints.none(2), np.ones(2))
        small.without_data(np.random.default_rng(0)).sample(1, 1)

    def without_data(self, rng: np.random.Generator) -> SpikeSlabSampler:
        """Start a chain on the prior itself, which has no direct sampler."""
        return self.sampler(Scatter(np.zeros((len(self.variances),) * 2), 0), rng, 0)

    def saem_starts(self, scatter: Scatter, n_starts: int) -> tuple[np.ndarray, np.ndarray, float]:
        rs = np.minimum(np.geomspace(1, 8, n_starts) / len(self.variances), 0.7)
        return np.geomspace(0.5, 0.1, n_starts), rs, 0.0

    def m_step(self, normalize: bool) -> MStep:
        if normalize:
            _refuse(Cure(normalize=True), "the sum of this prior has no closed form")
        required, forbidden = self.constraints.required, self.constraints.forbidden
        n_free = math.comb(len(required), 2) - (required | forbidden).sum() // 2
        return partial(_maximize, int(required.sum()) // 2, int(n_free), len(required))

    def edge_probabilities(self, rng: np.random.Generator) -> np.ndarray:
        """Sample them. They are below r, since only positive definite matrices are allowed."""
        sampler, n_nodes = self.without_data(rng), len(self.variances)
        sampler.warm_up(_PRIOR_EFFORT)
        sweeps = _PRIOR_EFFORT / (sampler.move_effort * n_nodes)
        moves = n_nodes * int(np.clip(sweeps, 10, _PRIOR_SWEEPS / n_nodes + 10))
        batches = sampler.sample(1, moves).batches
        assert batches is not None
        sampled = adjacency_from_edges(batches.means[0].astype(float), n_nodes)
        return pool_alike_pairs(sampled, self.graph_prior())[np.triu_indices(n_nodes, 1)]

    def constants(self) -> dict[str, Any]:
        own = {"tau": self.tau, "r": self.r, "variances": self.variances}
        return own | knowledge.constraint_constants(self.constraints)

    @classmethod
    def restored(cls, constants: Arrays, name: str, step: str) -> "SpikeSlabPrior":
        tau, r = (knowledge.restored_value(constants, key) for key in ("tau", "r"))
        return cls(tau, r, knowledge.restored_constraints(constants), constants["variances"])


def _maximize(
    n_required: int, n_free: int, n_nodes: int, found: SaemStatistics
) -> tuple[float, float]:
    tau = math.sqrt((found.trace + WIDE_EDGE**2) / (found.tau_count + 1))
    return tau, (found.n_edges - n_required + 1) / (n_free + 1 + GAPS_A_NODE * n_nodes)


def _refuse_exact_relations(table: Table) -> None:
    spread = np.sqrt(table.scatter.diagonal())
    noise = np.full(table.n_nodes, _FINEST_NOISE)
    for relation in relations(table.scatter / np.outer(spread, spread), table.n_free, noise):
        raise ValueError(
            f"The columns {listed(table.names[k] for k in relation)} are collinear: each is a "
            "linear function of the rest, to five digits of its variance or more. With "
            f"{Cure(graphs='all')} their precision then grows beyond what can be sampled. Drop one "
            "of them."
        )


def _refuse(given: Cure, reason: str) -> NoReturn:
    raise ValueError(f"{given} has no meaning with {Cure(graphs='all')}: {reason}.")
