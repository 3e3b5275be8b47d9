"""One chain of a fit: a list of networks, and a prior on their edges."""

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from pymc_ggm.chordal.ordering import to_adjacency
from pymc_ggm.data.table import Table
from pymc_ggm.rows.kinds import LayeredRows, row_model
from pymc_ggm.rows.layer import WrappedRows
from pymc_ggm.rows.protocol import RowModel
from pymc_ggm.samplers.protocol import GraphSampler, Multimodal, Prior
from pymc_ggm.samplers.related import FIXED_ODDS, RelatedGroups
from pymc_ggm.samplers.trace import DIAGONAL, ON_EDGES, Arrays, Batches, Trace, joined

# The nominal CPU seconds of Python's part in one call of a sampler or of a model of rows.
CALL_EFFORT = 2.5e-4
# The like for reading the rows' unknowns in one draw.
_READING_EFFORT = 1e-4
# Past this many sweeps over the graph, only new rows would lessen the error of a Gibbs step.
_MOST_SWEEPS_A_STEP = 20

# Draws by network, and then by chain.
Traces = list[list[Trace]]


class Network:
    """A Gibbs sampler of the graph given the rows' unknowns, and of those given a precision."""

    def __init__(
        self, prior: Prior, rows: RowModel, sampler: GraphSampler, rng: np.random.Generator
    ) -> None:
        self.prior, self.rows, self.sampler, self.rng = prior, rows, sampler, rng
        # Expensive latent variables are updated less often than the draws are kept.
        self._draws_a_step, self._steps_due = min(int(1.25 + rows.effort / 4e-4), 4), 0.0
        self._makes_runs = not rows.has_parameters

    @classmethod
    def start(cls, table: Table, prior: Prior, rng: np.random.Generator, chain: int) -> "Network":
        """Start a table's network in one of several chains."""
        rows = row_model(table, chain)
        return cls(prior, rows, prior.sampler(rows.scatter(), rng, chain), rng)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Network":
        twin = copy.copy(self)
        for name in ("sampler", "rng", "rows"):
            setattr(twin, name, copy.deepcopy(getattr(self, name), memo))
        return twin

    @property
    def betas(self) -> np.ndarray:
        return getattr(self.sampler, "betas", np.ones(1))

    def set_prior(self, prior: Prior) -> None:
        self.prior = prior
        self.sampler.condition(prior, self.rows.scatter())

    def warm_up(self, budget: float) -> None:
        """Start afresh, and tune from the beginning."""
        sampler, start, n_steps = self.sampler, self.sampler.effort, 0
        if not self.rows.is_fixed:
            # The rows' unknowns start at rough values, such as the means of their columns.
            while n_steps < (60 if sampler.effort - start < budget / 2 else 20):
                self.update_rows()
                sampler.sample(1, self.moves_a_step())
                n_steps += 1
            # They are updated less often still if this budget would not pay for 1,000 draws.
            spare = max(budget / 1000 - CALL_EFFORT, CALL_EFFORT / 4)
            each = (sampler.effort - start) / n_steps
            self._draws_a_step = max(self._draws_a_step, int(each / spare))
        sampler.warm_up(max(budget - (sampler.effort - start), budget / 2))

    def moves_a_step(self) -> int:
        """Give the moves between updates of the rows, which empty the sampler's cache."""
        balanced = self.sampler.moves_a_step(2 * (self.rows.effort + 2 * CALL_EFFORT))
        return math.ceil(min(balanced, _MOST_SWEEPS_A_STEP * self.sampler.moves_a_step(0.0)))

    @property
    def move_effort(self) -> float:
        """The cost of a move, with its share of an update of the rows."""
        step = 0.0 if self.rows.is_fixed else self.rows.effort + 2 * CALL_EFFORT
        return self.sampler.move_effort + step / self.moves_a_step()

    @property
    def fewest_moves(self) -> float:
        """The moves that any draw makes: one a rung, and its share of a Gibbs step."""
        share = 0 if self.rows.is_fixed else self.moves_a_step() / self._draws_a_step
        return max(len(self.betas), share)

    @property
    def least_draw_effort(self) -> float:
        """Subjects' effects are read from the draws, so each second draw must renew them."""
        if not isinstance(self.rows, LayeredRows) or self.rows.rows.augmented_scatter is None:
            return 0.0
        return CALL_EFFORT + self.moves_a_step() * self.move_effort / self.rows.sweep_share / 2

    def update_rows(self) -> float:
        """Move the rows' unknowns, hand their scatter to the sampler, and give the effort."""
        before = self.sampler.effort
        if not self.rows.is_fixed:
            precision = self.sampler.precision(self.rng)
            if isinstance(self.rows, WrappedRows):
                self.rows.update(precision, self.rng, self.sampler)
            else:
                self.rows.update(precision, self.rng)
            self.sampler.charge(self.rows.effort + 2 * CALL_EFFORT)
            self.sampler.condition(self.prior, self.rows.scatter())
        return self.sampler.effort - before

    def sample(self, n_draws: int, moves: int, keep_latent: int = 1) -> Trace:
        """Make draws, and keep the rows' latent values at every ``keep_latent``-th."""
        if self.rows.is_fixed and not self.rows.has_parameters:
            return self.sampler.sample(n_draws, moves)
        steps = max(moves / self.moves_a_step(), 1 / self._draws_a_step)
        size, runs, done = len(self.rows.watched()), [], 0
        n_batches = min(n_draws, Batches.wanted(size))
        totals, counts = np.zeros((n_batches, size)), np.zeros(n_batches)
        while done < n_draws:
            run, watched = self._run(n_draws - done, moves, 0.0 if self.rows.is_fixed else steps)
            batches = np.arange(done, done + len(run)) * n_batches // n_draws
            np.add.at(totals, batches, watched)
            np.add.at(counts, batches, 1)
            runs.append(self._with_rows(run, range(-done % keep_latent, len(run), keep_latent)))
            done += len(run)
        means = Batches((totals / counts[:, None]).astype(np.float32), counts * moves)
        return replace(joined(runs), row_batches=means if size else None)

    def _run(self, most: int, moves: int, steps: float) -> tuple[Trace, np.ndarray]:
        """Make a draw, and those that follow it before the rows are next due, in one call.

        Also give what the rows watch, averaged over the draw's Gibbs ``steps``.
        """
        n_steps, self._steps_due = divmod(self._steps_due + steps, 1)
        n_draws, n_parts, traces, watched = 1, max(int(n_steps), 1), [], np.zeros(())
        while self._makes_runs and n_draws < most and self._steps_due + steps < 1:
            n_draws, self._steps_due = n_draws + 1, self._steps_due + steps
        for _ in range(n_parts):
            if n_steps:
                self.update_rows()
            watched = watched + self.rows.watched() / n_parts
            traces.append(self.sampler.sample(n_draws, max(moves // n_parts, 1)))
        self.sampler.charge(CALL_EFFORT + n_draws * _READING_EFFORT)
        # Parameters go with a draw's precision, so runs need a sampler that keeps that of each.
        self._makes_runs |= bool(traces[0].precision)
        return joined(traces).select(np.array([n_parts - 1])) if traces[1:] else traces[0], watched

    def _with_rows(self, run: Trace, with_latent: range) -> Trace:
        """Add the rows' parameters to each draw, and their latent values to some."""
        if self.rows.has_parameters and not run.precision:
            run = run.with_precision(self.sampler.precision(self.rng))
        drawn, latent = [], {}
        for k in range(len(run)):
            if self.rows.has_parameters:
                drawn.append(self.rows.parameters(_precision_at(run, k), self.rng))
            if k in with_latent and (values := self.rows.latent()):
                latent[k] = values
        by_name = {name: np.array([each[name] for each in drawn]) for name in next(iter(drawn), ())}
        return replace(run, parameters=run.parameters | by_name, latent=latent)

    def restore(self, state: Arrays, number: int) -> None:
        """Go to where one of the chains in `save_chains` stopped."""
        if not self.rows.is_fixed:
            self.rows.restore({name: state[name][number] for name in self.rows.state()})
            self.sampler.condition(self.prior, self.rows.scatter())
        self.sampler.restore(state, number)


def _precision_at(trace: Trace, draw: int) -> np.ndarray:
    half = np.diag(trace.precision[DIAGONAL][draw] / 2)
    # The padding adds zeros to the last entry.
    half.ravel()[trace.edge_lists[draw]] += trace.precision[ON_EDGES][draw]
    return half + half.T


class Chain:
    """A Gibbs sampler over networks on the same nodes, which visits each in turn.

    A move is one move of each network, and all have one ladder of temperatures. A network may
    depend on the others' graphs through ``odds``, or on their unknowns through its model of rows:
    whatever two networks share, their copies share too.
    """

    def __init__(self, networks: Iterable[Network], odds: RelatedGroups = FIXED_ODDS) -> None:
        self.networks, self.odds = list(networks), odds
        self._own_priors = [network.prior for network in self.networks]
        # A lone network draws its own tau and r. Those of several are drawn here, for all at once.
        self._shared: Any = None
        if self.networks[1:] and any(self._own_priors[0].drawn):
            self._shared = first = self._own_priors[0]
            self._own_priors = [each.at(first.tau, first.r) for each in self._own_priors]
        self.n_nodes = self._own_priors[0].constraints.n_nodes
        self.n_pairs = math.comb(self.n_nodes, 2)
        self._prior_effort = CALL_EFFORT * (1 + (self.n_nodes / 100) ** 2)
        self._look()

    @classmethod
    def start(
        cls,
        tables: Sequence[Table],
        priors: Sequence[Prior],
        rng: np.random.Generator,
        number: int,
        odds: RelatedGroups = FIXED_ODDS,
    ) -> "Chain":
        """Start one of several chains, with a network for each table."""
        streams = rng.spawn(len(tables)) if len(tables) > 1 else [rng]
        parts = zip(tables, priors, streams, strict=True)
        return cls([Network.start(*part, number) for part in parts], odds)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Chain":
        twin = copy.copy(self)
        for name in ("networks", "_graphs", "_totals"):
            setattr(twin, name, copy.deepcopy(getattr(self, name), memo))
        return twin

    def _look(self) -> None:
        """Note the networks' graphs, and start their averages afresh."""
        tied = self.networks if self.networks[1:] else []
        self._graphs = np.array([network.sampler.graph for network in tied])
        self._totals, self._n_rounds = np.zeros(self._graphs.shape, np.int32), 0
        self.effort_per_move = sum(network.move_effort for network in self.networks)

    @property
    def effort(self) -> float:
        return sum(network.sampler.effort for network in self.networks)

    @property
    def n_latent_values(self) -> int:
        return sum(each.size for own in self.networks for each in own.rows.latent().values())

    def warm_up(self, budget: float) -> None:
        """Let each network find a mode under its own prior, so that none is held to a start."""
        for network, prior in zip(self.networks, self._own_priors, strict=True):
            if network.prior is not prior:
                network.set_prior(prior)
            network.warm_up(budget / len(self.networks))
        self._look()

    def moves_for(self, effort: float) -> int:
        """Give the moves of a draw of about this effort, but enough to be worth its overhead."""
        fewest = [network.fewest_moves for network in self.networks]
        if self.networks[1:]:
            worth = self._prior_effort / self.networks[0].sampler.move_effort
            fewest.append(min(worth, 20 * self.n_pairs))
        return int(max(effort / self.effort_per_move, *fewest))

    def sample(self, n_draws: int, moves: int, keep_latent: int | None = None) -> list[Trace]:
        """Give each network's draws, with its latent values at every ``keep_latent``-th."""
        effort = self.effort
        keep_latent = keep_latent or 1 + n_draws * self.n_latent_values // 1_000_000
        if self.networks[1:]:
            traces = self._rounds(n_draws, moves, keep_latent)
        else:
            traces = [self.networks[0].sample(n_draws, moves, keep_latent)]
        self.effort_per_move = (self.effort - effort) / (n_draws * moves)
        return traces

    def _rounds(self, n_draws: int, moves: int, keep_latent: int) -> list[Trace]:
        """Make draws, each after one or more rounds in which every network has a Gibbs step."""
        a_step = max(
            network.sampler.moves_a_step(4 * (self._prior_effort + network.rows.effort))
            for network in self.networks
        )
        n_rounds = max(int(moves / a_step), 1)
        steps: Traces = [[] for _ in self.networks]
        for done in range(1, n_draws * n_rounds + 1):
            shared = self._draw_shared()
            is_kept = done % n_rounds == 0 and (done // n_rounds - 1) % keep_latent == 0
            for number, own in enumerate(steps):
                trace = self._given(number, self._graphs).sample(1, moves // n_rounds)
                self._graphs[number] = to_adjacency(trace.edge_lists[0], self.n_nodes)
                if shared or (trace.latent and not is_kept):
                    latent = trace.latent if is_kept else {}
                    trace = replace(trace, parameters=trace.parameters | shared, latent=latent)
                own.append(trace)
            self._totals += self._graphs
            self._n_rounds += 1
        draws = np.arange(1, n_draws + 1) * n_rounds - 1
        return [joined(own).select(draws) for own in steps]

    def _draw_shared(self) -> Arrays:
        """Draw the tau and r that the networks share, and give those that are not fixed."""
        if self._shared is None:
            return {}
        samplers, rng = [network.sampler for network in self.networks], self.networks[0].rng
        tau, r = self._shared.draw_shared(self._own_priors[0], samplers, self.odds.similarity, rng)
        self._own_priors = [each.at(tau, r) for each in self._own_priors]
        drawn = compress({"tau": tau, "r": r}.items(), self._shared.drawn)
        return {name: np.array([value]) for name, value in drawn}

    def _given(self, number: int, graphs: np.ndarray) -> Network:
        """Give a network, with the prior that it has where the others have these graphs."""
        network = self.networks[number]
        prior = self.odds.given(self._own_priors[number], number, graphs)
        if prior is not network.prior:
            network.set_prior(prior)
            network.sampler.charge(self._prior_effort)
        return network

    def restore(self, states: Sequence[Arrays], number: int) -> None:
        """Go to where one of the chains in `save_chains` stopped."""
        for network, state in zip(self.networks, states, strict=True):
            network.restore(state, number)
        self._look()

    # What follows is for tuning only.

    @property
    def betas(self) -> np.ndarray:
        """The hottest ladder that any network has."""
        return min((network.betas for network in self.networks), key=min)

    @property
    def multimodal(self) -> list[Multimodal]:
        return [each.sampler for each in self.networks if isinstance(each.sampler, Multimodal)]

    def set_betas(self, betas: np.ndarray) -> None:
        for sampler in self.multimodal:
            sampler.set_betas(betas)

    def hotter_betas(self, effort_left: float, is_precaution: bool) -> np.ndarray | None:
        share = effort_left / len(self.networks)
        ladders = [sampler.hotter_betas(share, is_precaution) for sampler in self.multimodal]
        return min((each for each in ladders if each is not None), key=min, default=None)

    def adapt(self) -> None:
        """Hot replicas keep the prior that they have here, so it is that of the average graphs."""
        graphs = self._totals / self._n_rounds if self._n_rounds else self._graphs
        for number in range(len(self.networks)):
            self._given(number, graphs).sampler.adapt()
        self._totals[:], self._n_rounds = 0, 0


def save_chains(chains: Sequence[Chain]) -> list[Arrays]:
    """Give, for each network, what its chains need to go on. The chains are not changed."""
    states = []
    for own in zip(*(chain.networks for chain in chains), strict=True):
        state = own[0].sampler.save([network.sampler for network in own])
        # Drawing from copies leaves the chains as they were, so a checkpoint changes no later draw.
        state["seed"] = np.array([copy.deepcopy(network.rng).integers(2**63) for network in own])
        rows = [network.rows.state() for network in own]
        states.append(state | {name: np.array([each[name] for each in rows]) for name in rows[0]})
    return states
