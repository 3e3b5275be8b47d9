"""One chain of a fit: a list of networks, and a prior on their edges."""

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_ggm.chordal.ordering import to_adjacency
from pymc_ggm.data.table import Table
from pymc_ggm.rows.kinds import LayeredRows, row_model
from pymc_ggm.rows.layer import WrappedRows
from pymc_ggm.rows.protocol import RowModel
from pymc_ggm.samplers.protocol import Focusing, GraphSampler, Prior, Studying, Tempered, Tunable
from pymc_ggm.samplers.related import FIXED_ODDS, EdgeOdds
from pymc_ggm.samplers.trace import Arrays, Batches, Trace, joined

# The graph gets at least this multiple of the rows' effort in a turn, since a new scatter empties
# whatever its sampler has cached.
_GRAPH_SHARE = 2
_FEWEST_FIRST_TURNS, _MOST_FIRST_TURNS = 20, 60
# Dear rows do not move at every draw: they wait one for each multiple of this effort, up to a few.
_EFFORT_A_DRAW, _FEW_DRAWS = 1e-3, 4
# They wait longer if a warm-up's budget, a third of the run's, would not pay for this many draws.
_DRAWS_A_WARM_UP = 1000
# The subjects' own effects are read from the draws, so they are drawn anew at least this often.
_DRAWS_A_SWEEP = 2
# What Python and cold caches add to a turn, and to a draw that is made on its own.
_TURN_EFFORT, _DRAW_EFFORT = 5e-4, 2.5e-4


class Network:
    """Draws graphs given the rows' unknowns, and those given a precision."""

    def __init__(
        self, prior: Prior, rows: RowModel, sampler: GraphSampler, rng: np.random.Generator
    ) -> None:
        self.prior, self.rows, self.sampler, self.rng = prior, rows, sampler, rng
        self.effort_per_move = sampler.move_effort
        self._draws_a_turn = min(1 + int(rows.effort / _EFFORT_A_DRAW), _FEW_DRAWS)
        self._share_of_turn = 0.0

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
    def effort(self) -> float:
        return self.sampler.effort

    @property
    def betas(self) -> np.ndarray:
        return getattr(self.sampler, "betas", np.ones(1))

    def adapt(self) -> None:
        if isinstance(self.sampler, Tunable):
            self.sampler.adapt()

    def set_prior(self, prior: Prior) -> None:
        self.prior = prior
        self.sampler.condition(prior, self.rows.scatter())

    def warm_up(self, budget: float) -> None:
        """Start afresh, and tune from the beginning."""
        if not self.rows.is_fixed:
            # The rows' unknowns start at rough values, such as the means of their columns.
            start, n_turns = self.effort, 0
            while n_turns < _FEWEST_FIRST_TURNS or (
                n_turns < _MOST_FIRST_TURNS and self.effort - start < budget / 2
            ):
                self.update_rows()
                self.sampler.sample(1, self.moves_a_turn())
                n_turns += 1
            turn = (self.effort - start) / n_turns
            spare = max(budget / _DRAWS_A_WARM_UP - _DRAW_EFFORT, _DRAW_EFFORT / 4)
            self._draws_a_turn = max(self._draws_a_turn, int(turn / spare))
            budget = max(budget - (self.effort - start), budget / 2)
        if isinstance(self.sampler, Tunable):
            self.sampler.warm_up(budget)
        self.effort_per_move = self.sampler.move_effort

    def moves_for(self, effort: float) -> int:
        """Give the moves of a draw of about this effort, but no fewer than the rows deserve."""
        moves = max(effort / self.effort_per_move, len(self.betas))
        if not self.rows.is_fixed:
            moves = max(moves, self.moves_a_turn() / self._draws_a_turn)
        return int(moves)

    @property
    def least_draw_effort(self) -> float:
        """What a draw is worth for the sake of the rows, however well the graph mixes."""
        if not isinstance(self.rows, LayeredRows) or self.rows.rows.stand_in is None:
            return 0.0
        graph = self.moves_a_turn() * self.sampler.move_effort
        turn = self.rows.effort + _TURN_EFFORT + graph
        return _DRAW_EFFORT + turn / self.rows.sweep_share / _DRAWS_A_SWEEP

    def moves_a_turn(self) -> int:
        """Give the graph's moves between two turns of the rows."""
        return math.ceil(
            self.sampler.moves_a_turn(_GRAPH_SHARE * (self.rows.effort + _TURN_EFFORT))
        )

    def sample(self, n_draws: int, moves: int, keep_latent: int = 1) -> Trace:
        """Make draws, and keep the rows' latent values at every ``keep_latent``-th."""
        effort = self.effort
        if self.rows.is_fixed and not self.rows.has_parameters:
            trace = self.sampler.sample(n_draws, moves)
        else:
            trace = self._draws(n_draws, moves, keep_latent)
        self.effort_per_move = (self.effort - effort) / (n_draws * moves)
        return trace

    def update_rows(self) -> None:
        """Move the rows' unknowns given a precision, and hand their scatter to the sampler."""
        if not self.rows.is_fixed:
            precision = self.sampler.precision(self.rng)
            if isinstance(self.rows, WrappedRows):
                self.rows.update(precision, self.rng, self.sampler)
            else:
                self.rows.update(precision, self.rng)
            self.sampler.charge(self.rows.effort + _TURN_EFFORT)
            self.sampler.condition(self.prior, self.rows.scatter())

    def _draws(self, n_draws: int, moves: int, keep_latent: int) -> Trace:
        """Make draws one by one, and average what the rows watch over all of their turns."""
        turns = 1.0 if self.rows.is_fixed else moves / self.moves_a_turn()
        size = len(self.rows.watched())
        totals = np.zeros((min(n_draws, Batches.wanted(size)), size))
        batch = np.arange(n_draws) * len(totals) // n_draws
        trace = joined(
            [
                self._draw(moves, turns, k % keep_latent == 0, totals[batch[k]])
                for k in range(n_draws)
            ]
        )
        if not size:
            return trace
        counts = np.bincount(batch)
        means = (totals / counts[:, None]).astype(np.float32)
        return replace(trace, row_batches=Batches(means, counts * float(moves)))

    def _draw(self, moves: int, turns: float, keep_latent: bool, watched: np.ndarray) -> Trace:
        self._share_of_turn += max(turns, 1 / self._draws_a_turn)
        n_turns, self._share_of_turn = divmod(self._share_of_turn, 1)
        n_parts, traces = max(int(n_turns), 1), []
        for _ in range(n_parts):
            if n_turns:
                self.update_rows()
            if len(watched):
                watched += self.rows.watched() / n_parts
            traces.append(self.sampler.sample(1, max(moves // n_parts, 1)))
        draw = joined(traces).select(np.array([n_parts - 1])) if n_parts > 1 else traces[0]
        self.sampler.charge(_DRAW_EFFORT)
        if self.rows.has_parameters:
            precision = self.sampler.precision(self.rng)
            parameters = self.rows.parameters(precision, self.rng)
            by_draw = {name: np.array(value)[None] for name, value in parameters.items()}
            draw = replace(draw.with_precision(precision), parameters=by_draw)
        latent = self.rows.latent() if keep_latent else {}
        return replace(draw, latent={0: latent}) if latent else draw

    def restore(self, state: Arrays, number: int) -> None:
        """Go to where one of the chains in `save_networks` stopped."""
        if not self.rows.is_fixed:
            self.rows.restore({name: state[name][number] for name in self.rows.state()})
            self.sampler.condition(self.prior, self.rows.scatter())
        self.sampler.restore(state, number)
        self.effort_per_move = self.sampler.move_effort


def save_networks(by_chain: Sequence[Network]) -> Arrays:
    """Give what a result keeps of one network's chains, so that they can go on after a reload."""
    state = by_chain[0].sampler.save([network.sampler for network in by_chain])
    # Drawing from copies leaves the chains as they were, so a checkpoint changes no later draw.
    state["seed"] = np.array([copy.deepcopy(network.rng).integers(2**63) for network in by_chain])
    rows = [network.rows.state() for network in by_chain]
    return state | {name: np.array([each[name] for each in rows]) for name in rows[0]}


# Draws by network, and then by chain.
Traces = list[list[Trace]]
# A shortcut between modes that a sampler has found, with the number of its network.
Finding = tuple[int, np.ndarray]

# A turn's moves get this multiple of the effort of handing its network a new prior.
_MOVES_SHARE = 4
# Draws that are made for tuning keep about this many latent values at most.
_FEW_LATENT_VALUES = 1_000_000


class Chain:
    """A Gibbs sampler over networks on the same nodes, which visits each in turn.

    A move is one move of each network, and all have one ladder of temperatures. A network may
    depend on the others' graphs through ``odds``, or on their unknowns through its model of rows:
    whatever two networks share, their copies share too.
    """

    def __init__(self, networks: Iterable[Network], odds: EdgeOdds = FIXED_ODDS) -> None:
        self.networks, self.odds = list(networks), odds
        self._own_priors = [network.prior for network in self.networks]
        self.n_nodes = self._own_priors[0].constraints.n_nodes
        self.n_pairs = math.comb(self.n_nodes, 2)
        # A lone network waits for no other, so it makes all its draws in one turn.
        self._takes_turns = len(self.networks) > 1
        self._turn_effort = 2.5e-4 + 2e-8 * self.n_nodes**2
        self._look()

    @classmethod
    def start(
        cls,
        tables: Sequence[Table],
        priors: Sequence[Prior],
        rng: np.random.Generator,
        number: int,
        odds: EdgeOdds = FIXED_ODDS,
    ) -> "Chain":
        """Start one of several chains, with a network for each table."""
        streams = rng.spawn(len(tables)) if len(tables) > 1 else [rng]
        parts = zip(tables, priors, streams, strict=True)
        return cls([Network.start(*part, number) for part in parts], odds)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Chain":
        twin = copy.copy(self)
        for name in ("networks", "odds", "_graphs", "_totals"):
            setattr(twin, name, copy.deepcopy(getattr(self, name), memo))
        return twin

    def _look(self) -> None:
        """Note the networks' graphs, and start their averages afresh."""
        looked_at = self.networks if self._takes_turns else []
        self._graphs = np.array([network.sampler.graph for network in looked_at])
        self._totals, self._n_rounds = np.zeros(self._graphs.shape, np.int32), 0
        self.effort_per_move = sum(network.effort_per_move for network in self.networks)

    @property
    def effort(self) -> float:
        return sum(network.effort for network in self.networks)

    @property
    def least_draw_effort(self) -> float:
        return sum(network.least_draw_effort for network in self.networks)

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
        """Give the moves of a draw of about this effort, but enough to be worth a turn's cost."""
        if not self._takes_turns:
            return self.networks[0].moves_for(effort)
        worth = min(self._turn_effort / self.networks[0].sampler.move_effort, 20 * self.n_pairs)
        least = max(network.moves_for(0.0) for network in self.networks)
        return int(max(effort / self.effort_per_move, worth, least))

    def sample(self, n_draws: int, moves: int, keep_latent: int | None = None) -> list[Trace]:
        """Give each network's draws, with its latent values at every ``keep_latent``-th."""
        effort = self.effort
        keep_latent = keep_latent or 1 + n_draws * self.n_latent_values // _FEW_LATENT_VALUES
        if self._takes_turns:
            traces = self._rounds(n_draws, moves, keep_latent)
        else:
            traces = [self.networks[0].sample(n_draws, moves, keep_latent)]
        self.effort_per_move = (self.effort - effort) / (n_draws * moves)
        return traces

    def _rounds(self, n_draws: int, moves: int, keep_latent: int) -> list[Trace]:
        """Make draws, each after one or more rounds in which every network has a turn."""
        a_turn = max(
            network.sampler.moves_a_turn(_MOVES_SHARE * (self._turn_effort + network.rows.effort))
            for network in self.networks
        )
        n_rounds = max(int(moves / a_turn), 1)
        turns: Traces = [[] for _ in self.networks]
        for done in range(1, n_draws * n_rounds + 1):
            is_kept = done % n_rounds == 0 and (done // n_rounds - 1) % keep_latent == 0
            for number, own in enumerate(turns):
                trace = self._given(number, self._graphs).sample(1, moves // n_rounds)
                self._graphs[number] = to_adjacency(trace.edge_lists[0], self.n_nodes)
                own.append(trace if is_kept or not trace.latent else replace(trace, latent={}))
            self._totals += self._graphs
            self._n_rounds += 1
        draws = np.arange(1, n_draws + 1) * n_rounds - 1
        return [joined(own).select(draws) for own in turns]

    def _given(self, number: int, graphs: np.ndarray) -> Network:
        """Give a network, with the prior that it has where the others have these graphs."""
        network = self.networks[number]
        prior = self.odds.given(self._own_priors[number], number, graphs)
        if prior is not network.prior:
            network.set_prior(prior)
            network.sampler.charge(self._turn_effort)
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
    def _tempered(self) -> list[Tempered]:
        return [each.sampler for each in self.networks if isinstance(each.sampler, Tempered)]

    def set_betas(self, betas: np.ndarray) -> None:
        for sampler in self._tempered:
            sampler.set_betas(betas)

    def hotter_betas(self, effort_left: float) -> np.ndarray | None:
        share = effort_left / len(self.networks)
        ladders = (sampler.hotter_betas(share) for sampler in self._tempered)
        return min((each for each in ladders if each is not None), key=min, default=None)

    def cheap_betas(self, effort_left: float) -> np.ndarray | None:
        share = effort_left / len(self.networks)
        ladders = (sampler.cheap_betas(share) for sampler in self._tempered)
        return min((each for each in ladders if each is not None), key=len, default=None)

    def adapt(self) -> None:
        """Hot replicas keep the prior that they have here, so it is that of the average graphs."""
        graphs = self._totals / self._n_rounds if self._n_rounds else self._graphs
        for number in range(len(self.networks)):
            self._given(number, graphs).adapt()
        self._totals[:], self._n_rounds = 0, 0

    def _focusing(self, errors: np.ndarray) -> list[tuple[int, Any, np.ndarray]]:
        """List the samplers that can focus, each with its part of the errors of `watched`."""
        size = self.n_pairs
        return [
            (number, network.sampler, errors[number * size : (number + 1) * size])
            for number, network in enumerate(self.networks)
            if isinstance(network.sampler, Focusing)
        ]

    @property
    def can_study(self) -> bool:
        return any(isinstance(network.sampler, Studying) for network in self.networks)

    def study(
        self, edge_lists: Sequence[np.ndarray], errors: np.ndarray, effort: float
    ) -> list[Finding]:
        """Look for ways between each network's modes, with most of the effort for the slowest."""
        samplers = self._focusing(errors)
        needs = np.array([own.max() ** 2 + 1e-12 for *_, own in samplers])
        return [
            (number, found)
            for (number, sampler, own), share in zip(samplers, needs / needs.sum(), strict=True)
            for found in sampler.study(edge_lists[number], own, share * effort)
        ]

    def focus(self, errors: np.ndarray, findings: Sequence[Finding]) -> None:
        for number, sampler, own in self._focusing(errors):
            sampler.focus(own, [found for network, found in findings if network == number])


def save_chains(chains: Sequence[Chain]) -> list[Arrays]:
    """Give, for each network, what its chains need to go on. The chains are not changed."""
    return [save_networks(own) for own in zip(*(chain.networks for chain in chains), strict=True)]


def watched(traces: Traces) -> list[Trace]:
    """Give, for each chain, all the probabilities that must be precise before a run may stop.

    These are each network's edges, one network after another, and then what their rows watch.
    """
    if len(traces) == 1 and traces[0][0].row_batches is None:
        return traces[0]
    span = 1 + max(int(trace.edge_lists.max(initial=0)) for own in traces for trace in own)
    return [_in_one(by_network, span) for by_network in zip(*traces, strict=True)]


def _in_one(traces: Sequence[Trace], span: int) -> Trace:
    codes = [np.where(t.edge_lists < 0, -1, t.edge_lists + k * span) for k, t in enumerate(traces)]
    stats = {"round_trips": np.mean([t.stats.get("round_trips", 0) for t in traces], axis=0)}
    of_rows, batches = [t.row_batches for t in traces if t.row_batches is not None], None
    if of_rows or all(trace.batches is not None for trace in traces):
        parts = [t.batches or _counted(t.edge_lists, span) for t in traces] + of_rows
        size = min(len(each.weights) for each in parts)
        batches = Batches(np.hstack([each.evened(size) for each in parts]), np.ones(size))
    return Trace(np.hstack(codes), stats, batches=batches)


def _counted(edge_lists: np.ndarray, span: int) -> Batches:
    """Give the share of draws that hold each code, for a sampler that keeps no averages."""
    parts = np.array_split(edge_lists, min(len(edge_lists), Batches.wanted(span)))
    means = [np.bincount(own[own >= 0], minlength=span) / len(own) for own in parts]
    return Batches(np.array(means, np.float32), np.array([len(own) for own in parts], float))
