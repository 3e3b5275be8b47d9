"""One chain on several groups: each group's own chain in turn, given the others' graphs."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_ggm.chordal.edge_lists import to_adjacency
from pymc_ggm.inference.chain import Chain
from pymc_ggm.inference.groups.traces import side_by_side
from pymc_ggm.samplers.related import Relation
from pymc_ggm.samplers.trace import Arrays, Trace, joined

# A turn's moves get this multiple of the effort of handing its group a new prior.
_MOVES_SHARE = 4


class GroupChain:
    """A Gibbs sampler over groups, which a `Run` drives as it does a `Chain`.

    It also answers for its members' samplers and rows. All members have one ladder of
    temperatures, and a move is one move of each.
    """

    def __init__(self, members: Sequence[Chain], similarity: float) -> None:
        self.members, self.relation = list(members), Relation(similarity, len(members))
        self._priors = [member.prior for member in members]
        self.n_nodes, self.n_pairs = members[0].prior.constraints.n_nodes, members[0].n_pairs
        self._turn_effort = 2.5e-4 + 2e-8 * self.n_nodes**2
        self._look()

    def __deepcopy__(self, memo: dict[int, Any]) -> "GroupChain":
        twin = copy.copy(self)
        for name in ("members", "_graphs", "_totals"):
            setattr(twin, name, copy.deepcopy(getattr(self, name), memo))
        return twin

    def _look(self) -> None:
        """Learn where the members are, and what their moves cost."""
        self.effort_per_move = sum(member.effort_per_move for member in self.members)
        # On copies, since one move says nothing of the cost of a move.
        traces = [copy.deepcopy(member.sampler).sample(1, 1) for member in self.members]
        self._graphs = np.array([to_adjacency(each.edge_lists[0], self.n_nodes) for each in traces])
        self._totals, self._n_rounds = np.zeros(self._graphs.shape, np.int32), 0

    @property
    def effort(self) -> float:
        return sum(member.effort for member in self.members)

    def warm_up(self, budget: float) -> None:
        """Each group finds its own mode first, so that none is held to another's start."""
        for member, prior in zip(self.members, self._priors, strict=True):
            member.set_prior(prior)
            member.warm_up(budget / len(self.members))
        self._look()

    def moves_for(self, effort: float) -> int:
        """However little effort is asked for, the moves of a turn are worth its fixed cost."""
        worth = min(self._turn_effort / self.members[0].sampler.move_effort, 20 * self.n_pairs)
        least = max(member.moves_for(0.0) for member in self.members)
        return int(max(effort / self.effort_per_move, worth, least))

    def sample(self, n_draws: int, moves: int, keep_latent: int = 1) -> Trace:
        """Make draws, each after one or more rounds of all groups."""
        effort = self.effort
        a_turn = max(
            member.sampler.moves_a_turn(_MOVES_SHARE * (self._turn_effort + member.rows.effort))
            for member in self.members
        )
        n_rounds = max(int(moves / a_turn), 1)
        turns: list[list[Trace]] = [[] for _ in self.members]
        for done in range(1, n_draws * n_rounds + 1):
            is_kept = done % n_rounds == 0 and (done // n_rounds - 1) % keep_latent == 0
            for group, own in enumerate(turns):
                trace = self._turn(group, moves // n_rounds)
                own.append(trace if is_kept or not trace.latent else replace(trace, latent={}))
            self._totals += self._graphs
            self._n_rounds += 1
        self.effort_per_move = (self.effort - effort) / (n_draws * moves)
        draws = np.arange(1, n_draws + 1) * n_rounds - 1
        return side_by_side([joined(own).select(draws) for own in turns], self.n_nodes)

    def _turn(self, group: int, moves: int) -> Trace:
        member = self._condition(group, self._graphs)
        trace = member.sample(1, moves)
        self._graphs[group] = to_adjacency(trace.edge_lists[0], self.n_nodes)
        return trace

    def _condition(self, group: int, graphs: np.ndarray) -> Chain:
        member = self.members[group]
        others = graphs.sum(axis=0) - graphs[group]
        member.set_prior(self.relation.given(self._priors[group], others))
        member.sampler.charge(self._turn_effort)
        return member

    @property
    def sampler(self) -> "GroupChain":
        return self

    rows = sampler

    @property
    def betas(self) -> np.ndarray:
        return min((member.sampler.betas for member in self.members), key=min)

    def set_betas(self, betas: np.ndarray) -> None:
        for member in self.members:
            member.sampler.set_betas(betas)

    def hotter_betas(self, effort_left: float) -> np.ndarray | None:
        share = effort_left / len(self.members)
        ladders = (member.sampler.hotter_betas(share) for member in self.members)
        return min((each for each in ladders if each is not None), key=min, default=None)

    def adapt(self) -> None:
        """Hot replicas keep the prior that they have here, so it is that of the average graphs."""
        graphs = self._totals / self._n_rounds if self._n_rounds else self._graphs
        for group in range(len(self.members)):
            self._condition(group, graphs).sampler.adapt()
        self._totals[:], self._n_rounds = 0, 0

    def latent(self) -> Arrays:
        return {
            f"{group}/{name}": values
            for group, member in enumerate(self.members)
            for name, values in member.rows.latent().items()
        }
