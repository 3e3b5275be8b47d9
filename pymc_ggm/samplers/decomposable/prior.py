"""The paper's prior (Donnet and Marin, arXiv:1003.5851), and the two that it is compared with.

With m pairs and k edges, a decomposable graph has the weight ``r**k * (1 - r)**(m - k)``, and its
covariance is hyper-inverse-Wishart with delta degrees of freedom and the location ``tau * I``.
Jones and others (2005) fix those numbers. Carvalho and Scott (2009) take the location from the
data, and integrate r out.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy.special import softmax

from pymc_ggm.chordal.bitset import unpack
from pymc_ggm.chordal.constraints import Constraints, GraphPrior
from pymc_ggm.chordal.counts import log_counts, normalized_r
from pymc_ggm.chordal.enumeration import MAX_ENUMERATED_NODES, enumerate_graphs
from pymc_ggm.chordal.ordering import count_edges
from pymc_ggm.data.arguments import choice, edge_probability, positive
from pymc_ggm.data.messages import Cure, argument, warn_at_call
from pymc_ggm.data.table import Table
from pymc_ggm.exceptions import ConvergenceWarning
from pymc_ggm.gaussian.scatter import Scatter
from pymc_ggm.gaussian.score import SufficientStatistics
from pymc_ggm.samplers import knowledge
from pymc_ggm.samplers.decomposable.engine import METHODS
from pymc_ggm.samplers.decomposable.sampler import DecomposableSampler, warm_kernels
from pymc_ggm.samplers.protocol import MStep, PriorOptions, SaemStatistics
from pymc_ggm.samplers.trace import Arrays

PRIOR_NAMES = ("empirical_bayes", "jones", "carvalho_scott")
# The search for a typical graph of the prior ends at this effort.
_MOST_EFFORT = 20.0


@dataclass(frozen=True, eq=False)
class DecomposablePrior:
    """The paper's `Prior`. In Carvalho and Scott's, the matrix ``phi`` takes the place of tau."""

    graphs: ClassVar[str] = "decomposable"

    name: str
    tau: float | None
    r: float | np.ndarray | None
    delta: float
    constraints: Constraints
    step: str = "auto"
    phi: np.ndarray | None = None
    drawn = (False, False)

    @classmethod
    def choose(cls, table: Table, options: PriorOptions) -> "DecomposablePrior":
        name, tau, r = choice("prior", options.prior, PRIOR_NAMES), options.tau, options.r
        delta, step = positive("delta", options.delta), choice("step", options.step, METHODS)
        if options.eta is not None:
            raise ValueError(
                f"{argument('eta')} belongs to {Cure(graphs='all')}. On decomposable graphs, "
                f"{argument('delta')} takes its place."
            )
        constraints = knowledge.given_constraints(table, options)
        constraints.start(table.names)
        if name == "empirical_bayes":
            tau = None if tau is None else positive("tau", tau)
            r = None if r is None else edge_probability("r", r, table.names)
            return cls(name, tau, r, delta, constraints, step)

        own_delta = 3.0 if name == "jones" else 1.0
        chosen_delta = None if delta in (PriorOptions.delta, own_delta) else delta
        for key, value in {"tau": tau, "r": r, "delta": chosen_delta}.items():
            if value is not None:
                raise ValueError(
                    f"{Cure(prior=name)} leaves no choice of {key}, but {Cure(**{key: value})} was "
                    f"given. Leave out {argument(key)}, or leave out {argument('prior')} and set "
                    "tau, r and delta yourself."
                )
        if name == "jones":
            if table.n_nodes == 2:
                raise ValueError(
                    f"{Cure(prior=name)} sets r = 1 / (p - 1), which is 1 for 2 variables and "
                    f"would force their edge. Pass {Cure(tau=5, delta=3)} and an r of your own."
                )
            return cls(name, own_delta + 2, 1 / (table.n_nodes - 1), own_delta, constraints, step)
        units = np.sqrt(np.outer(np.diag(table.scatter), np.diag(table.scatter)))
        if (rank := np.linalg.matrix_rank(table.scatter / units, 1e-10, True)) < table.n_nodes:
            raise ValueError(
                f"{Cure(prior=name)} needs a scatter matrix of full rank, but these "
                f"{table.n_nodes} variables and {table.n} rows give rank {rank}. "
                f"Use {Cure(prior='empirical_bayes')} or {Cure(prior='jones')}."
            )
        return cls(name, None, None, own_delta, constraints, step, table.scatter / table.n_free)

    @property
    def estimates(self) -> tuple[bool, bool]:
        is_open = self.name == "empirical_bayes"
        return is_open and self.tau is None, is_open and self.r is None

    def at(self, tau: float | None, r: float | np.ndarray | None) -> "DecomposablePrior":
        return replace(self, tau=tau, r=r)

    def drawing(self, drawn: tuple[bool, bool]) -> "DecomposablePrior":
        return self

    def graph_prior(self) -> GraphPrior:
        if self.estimates[1]:
            raise ValueError("r has not been estimated yet.")
        return GraphPrior(self.constraints, self.r)

    def evidence(self, scatter: np.ndarray, n: float) -> SufficientStatistics:
        phi = self.tau if self.phi is None else self.phi
        if phi is None:
            raise ValueError("tau has not been estimated yet.")
        return SufficientStatistics(scatter, n, self.delta, phi)

    def sampler(
        self, scatter: Scatter, rng: np.random.Generator, chain: int
    ) -> DecomposableSampler:
        model = self.graph_prior(), [self.evidence(*scatter)]
        sampler = DecomposableSampler(*model, rng=rng, method=self.step)
        sampler.favours_cliques = chain % 2 == 0
        return sampler

    def paper_sampler(self, scatter: Scatter, rng: np.random.Generator) -> DecomposableSampler:
        step = "alternate" if self.step == "auto" else self.step
        sampler = replace(self, step=step).sampler(scatter, rng, 0)
        sampler.graph = sampler.backward_selection()
        return sampler

    def load_kernels(self) -> None:
        warm_kernels(self.constraints.n_nodes)

    def saem_starts(self, scatter: Scatter, n_starts: int) -> tuple[np.ndarray, np.ndarray, float]:
        variance = float(np.diag(scatter.matrix).min()) / scatter.n
        rs = np.minimum(np.geomspace(1, 4, n_starts)[::-1] / len(scatter.matrix), 0.8)
        return variance * np.geomspace(0.2, 5, n_starts), rs, 1e-8 * variance

    def m_step(self, normalize: bool) -> MStep:
        return paper_m_step(self.constraints, normalize and self.estimates[1])

    def edge_probabilities(self, rng: np.random.Generator) -> np.ndarray:
        return edge_prior(self.graph_prior(), rng)

    def constants(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("tau", "phi", "r", "delta")}
        kept = {name: value for name, value in own.items() if value is not None}
        return kept | knowledge.constraint_constants(self.constraints)

    @classmethod
    def restored(cls, constants: Arrays, name: str, step: str) -> "DecomposablePrior":
        tau, r, delta, phi = (
            knowledge.restored_value(constants, key) for key in ("tau", "r", "delta", "phi")
        )
        return cls(name, tau, r, delta, knowledge.restored_constraints(constants), step, phi)


def paper_m_step(constraints: Constraints, normalize: bool) -> MStep:
    """Give Donnet and Marin's M-step, or the one whose r is that of the normalised prior."""
    counts = log_counts(constraints) if normalize else None
    return partial(_maximize, math.comb(constraints.n_nodes, 2), counts)


def _maximize(n_pairs: int, counts: np.ndarray | None, s: SaemStatistics) -> tuple[float, float]:
    r = s.n_edges / n_pairs if counts is None else normalized_r(s.n_edges, counts)
    return s.tau_count / s.trace if s.trace else math.nan, r


def _prior_chain(prior: GraphPrior, rng: np.random.Generator) -> tuple[DecomposableSampler, int]:
    """Give a chain that has left its start, and the moves that part nearly independent draws."""
    sampler = DecomposableSampler(prior, [], rng=rng)
    moves = 1000 + min(20 * prior.n_pairs, 2 * prior.n_pairs + 100_000)
    # A dense prior's large clique grows one vertex at a time, so the run doubles while it does.
    means: list[float] = []
    while sampler.effort < _MOST_EFFORT:
        counts = count_edges(sampler.sample(32, moves // 16).edge_lists)
        means.append(counts.mean())
        if len(means) >= 3 and means[-1] - means[-3] <= counts.std():
            return sampler, moves // 4
        moves *= 2
    warn_at_call(
        f"Graphs from the prior on {prior.n_nodes} nodes were still growing denser when the search "
        f"ended, at {means[-1]:.0f} edges. Prior draws and prior odds are too sparse; a smaller "
        f"{argument('r')} or {argument('max_clique')} makes them reliable.",
        ConvergenceWarning,
    )
    return sampler, moves // 8


def prior_draws(prior: GraphPrior, size: int, rng: np.random.Generator) -> np.ndarray:
    """Draw ``size`` adjacency matrices."""
    sampler, moves = _prior_chain(prior, rng)
    return unpack(sampler.run(sampler.ladder, size, moves).graphs)


def edge_prior(prior: GraphPrior, rng: np.random.Generator) -> np.ndarray:
    """Give a prior's edge probabilities: exactly where graphs can be counted, else by sampling."""
    constraints, n_edges = prior.constraints, np.arange(prior.n_pairs + 1)
    fixes_edges = (constraints.required | constraints.forbidden).any()
    if prior.log_weight_by_pair() is None and not fixes_edges:
        with suppress(ValueError):
            by_count = softmax(log_counts(constraints) + prior.log_weight_by_count(n_edges))
            return np.full(prior.n_pairs, by_count @ n_edges / prior.n_pairs)
    if prior.n_nodes <= MAX_ENUMERATED_NODES:
        edges = enumerate_graphs(constraints).edges
        return edge_shares(edges, prior.log_weights(edges, edges.sum(axis=1)))
    sampler, moves = _prior_chain(prior, rng)
    sampled = sampler.run(sampler.ladder, 2000, min(moves, 5000), average=True).means
    return knowledge.pooled_probabilities(sampled.astype(float), prior)


def edge_shares(edges: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """Sum both sides, so that an edge that every graph has gets exactly 1."""
    weights = softmax(log_weights)
    sides = np.array([np.bincount(joined, weights, minlength=2) for joined in edges.T])
    return sides[:, 1] / sides.sum(axis=1)
