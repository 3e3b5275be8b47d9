"""Weighing the modes that different starts lead to, and searching for hidden cliques.

A hidden clique would repay all of its edges at once, although no single edge leads to it. A total
and its parts are one: only their last edge explains anything. Candidates are the leading members of
each variable's best regression, valued by the graph's misfit on them less the price of their edges.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import squareform
from scipy.special import entr

from pymc_ggm.chordal.bitset import Graph, pack, unpack
from pymc_ggm.chordal.sandwich import NoSandwich, chordal_sandwich
from pymc_ggm.gaussian.hiw import chordal_families, covariance_of, regressions_of
from pymc_ggm.gaussian.predictors import all_predictors, best_predictors, blocks
from pymc_ggm.samplers.decomposable.engine import Engine

# The variables that the graph predicts worst are also tried with up to this many partners.
_WORST_PREDICTED, _LARGEST_CLIQUE = 6, 128
# A value is rough, so a set is tried unless it falls this far short.
_SHORTFALL = 15.0
# Ordinary moves add fewer edges than this at once.
_FEWEST_MISSING = 3
# Log weights are rough: modes that are closer than this may be of like weight.
ALIKE = 8.0
# A jump is kept between modes this close, since tau, r or the data may yet move.
WITHIN_REACH = 40.0
# Chances that differ by this much mark two modes; a jump redraws all that differ at all.
_SHARP, _SLIGHT = 0.6, 0.03
# Candidates come best first, so a few that fail end a pass. A pass that gains leads to another.
_MOST_FAILURES, _MOST_TRIES, _MOST_PASSES = 3, 40, 4
# A large graph that has not settled gains a little from many sets. Once a search has cost this many
# short runs, only such gains as these keep it going.
_MOST_RUNS, _WORTH_OVERTIME = 12, 100.0


class Mode(NamedTuple):
    """Where a short run ended, with its edges' ``chances`` and the mean and spread of its score.

    ``log_weight`` adds the edges' entropies to the mean score.
    """

    graph: Graph
    chances: np.ndarray
    score: float
    spread: float
    log_weight: float


class Rival(NamedTuple):
    """Two modes: one ``without`` a clique on these members, and one ``within`` which it holds."""

    members: np.ndarray
    without: Mode
    within: Mode
    log_odds: float


def explore(engine: Engine, graph: Graph, effort: float) -> Mode:
    """Let a graph settle for this effort, and then watch it for as long."""
    engine.walk(ladder := engine.new_ladder(graph), effort)
    _, stats, chances = engine.watch(ladder, effort)
    unsure, score = chances[(chances > 0) & (chances < 1)], stats["lp"].mean()
    entropy = float((entr(unsure) + entr(1 - unsure)).sum())
    return Mode(ladder.graphs[0], chances, score, stats["lp"].std(), score + entropy)


class CliqueSearch:
    """Plants hidden cliques in a mode's graph, and sees whether the posterior keeps them.

    With ``free_edges``, it judges them as if the prior did not favour sparse graphs.
    """

    def __init__(self, engine: Engine, effort: float, free_edges: bool = False) -> None:
        self._engine, self._effort, terms = engine, effort, engine.live.terms
        self._rebate = free_edges * max(-np.diff(engine.live.count_weight[:2])[0], 0.0)
        self.rivals: list[Rival] = []
        # The ridge keeps exactly dependent columns positive definite in floating point.
        self._ridge = 1e-10 * np.eye(engine.n_nodes)
        self._spreads = spreads = np.sqrt(terms.locations.diagonal(axis1=1, axis2=2))
        self._correlations = terms.locations / spreads[:, None] / spreads[..., None] + self._ridge
        data = np.flatnonzero(terms.signs < 0)
        self._lists = {k: best_predictors(self._correlations[k], terms.dfs[k]) for k in data}
        engine.charge(50 * engine.pass_effort)
        self._end = engine.effort + 25 * engine.pass_effort + _MOST_RUNS * effort

    def climb(self, mode: Mode, favours_cliques: bool) -> Mode:
        """Give the heaviest mode found. Between two of like weight, take the favoured kind."""
        for _ in range(_MOST_PASSES):
            gain, failures, n_tried = 0.0, 0, 1
            for members in self._candidates(unpack(mode.graph) != 0)[:_MOST_TRIES]:
                if (log_odds := self._try(mode, members)) is None:
                    continue
                n_tried += 1
                if log_odds > (-ALIKE if favours_cliques else ALIKE):
                    mode, gain = self.rivals[-1].within, gain + log_odds
                failures += log_odds <= (ALIKE if self._has_time() else _WORTH_OVERTIME)
                if failures == _MOST_FAILURES:
                    break
            if gain < (WITHIN_REACH if self._has_time() else _WORTH_OVERTIME * n_tried):
                break
        return mode

    def _has_time(self) -> bool:
        return self._engine.effort < self._end

    def _try(self, mode: Mode, members: np.ndarray) -> float | None:
        """Give a clique's log odds, and note its mode. None if it is all but there, or barred."""
        engine, joined, inside = self._engine, unpack(mode.graph) != 0, np.ix_(members, members)
        if (~joined[inside]).sum() - len(members) < 2 * _FEWEST_MISSING:
            return None
        engine.charge(10 * engine.pass_effort)
        joined[inside], limits = ~np.eye(len(members), dtype=bool), engine.constraints
        try:
            # The clique's edges close cycles, which need chords. A greedy search will do.
            planted = chordal_sandwich(joined, limits.forbidden, limits.max_clique, budget=0)
        except NoSandwich:
            return None
        within = explore(engine, pack(planted), self._effort)
        gained = squareform(within.chances - mode.chances)
        if (gained[inside] > _SHARP).sum() < 2 * _FEWEST_MISSING:
            return -np.inf
        self.rivals.append(Rival(members, mode, within, within.log_weight - mode.log_weight))
        return self.rivals[-1].log_odds + self._rebate * gained[inside].sum() / 2

    def _candidates(self, adjacency: np.ndarray) -> list[np.ndarray]:
        """Give the sets worth trying, best first."""
        live, n_nodes, n_edges = self._engine.live, len(adjacency), adjacency.sum() // 2
        self._engine.charge(25 * self._engine.pass_effort)
        if len(live.count_weight) - 1 - n_edges < _FEWEST_MISSING:
            return []
        odds = live.pair_gain + np.diff(live.count_weight)[n_edges] + self._rebate
        families, fitted, batches = chordal_families(adjacency.view(np.int8)), {}, []
        for k, lists in self._lists.items():
            # This matrix agrees with the data on the cliques, and its inverse is 0 off them.
            fitted[k] = covariance_of(regressions_of(families, self._correlations[k])) + self._ridge
            batches.append(lists)
            if lists.shape[1] < n_nodes < live.terms.dfs[k]:
                precision = np.linalg.inv(self._correlations[k])
                excess = precision.diagonal() / np.linalg.inv(fitted[k]).diagonal()
                worst = np.argsort(-excess)[:_WORST_PREDICTED]
                batches.append(all_predictors(precision, worst)[:, :_LARGEST_CLIQUE])
        found = {}
        for lists in batches:
            values = self._values(lists, adjacency, odds, fitted)
            for members, value, last in zip(lists, values.max(1), values.argmax(1), strict=True):
                if value > -_SHORTFALL:
                    found[tuple(np.sort(members[: last + 1]))] = value
        return [np.array(members) for members in sorted(found, key=lambda key: -found[key])]

    def _values(
        self, lists: np.ndarray, adjacency: np.ndarray, odds: np.ndarray, fitted: dict
    ) -> np.ndarray:
        """Value every leading part of each list whose last member earns its place."""
        terms, n_earlier = self._engine.live.terms, np.arange(lists.shape[1])
        is_missing = np.tril(~blocks(adjacency, lists), -1)
        n_missing = is_missing.sum(axis=2)
        # What each member adds to the score of a clique, apart from its fit.
        occam = np.append(0, np.cumsum(terms.by_size))[n_earlier] + np.zeros(lists.shape)
        steps = np.where(is_missing, blocks(odds, lists), 0).sum(axis=2)
        for k, correlation in enumerate(self._correlations):
            factor = np.linalg.cholesky(blocks(correlation, lists))
            roots = factor.diagonal(axis1=1, axis2=2) * self._spreads[k][lists]
            occam += terms.signs[k] * np.diff(n_earlier * np.log(roots).cumsum(axis=1), prepend=0)
            if k in fitted:
                misfit = np.linalg.solve(np.linalg.cholesky(blocks(fitted[k], lists)), factor)
                log_ratios = np.log(misfit.diagonal(axis1=1, axis2=2) ** 2)
                steps += terms.dfs[k] / 2 * ((misfit**2).sum(axis=2) - 1 - log_ratios)
        steps += np.where(n_missing > 0, occam, 0) * n_missing / np.maximum(n_earlier, 1)
        is_eligible = (steps > 0) & (n_missing.cumsum(axis=1) >= _FEWEST_MISSING)
        return np.where(is_eligible, steps.cumsum(axis=1), -np.inf)

    def jumps(self) -> np.ndarray:
        """Give what `jump` needs for each pair of modes that may both matter."""
        found, is_free = [np.zeros((0, 4))], ~self._engine.constraints.required
        for rival in (each for each in self.rivals if abs(each.log_odds) < WITHIN_REACH):
            here, there = squareform(rival.without.chances), squareform(rival.within.chances)
            is_member = np.isin(np.arange(len(here)), rival.members).astype(int)
            least_gap = np.array([np.inf, _SHARP, _SLIGHT])[is_member[:, None] + is_member]
            i, j = np.nonzero(np.triu(np.abs(here - there) > least_gap) & is_free)
            # A jump may propose any graph, since its chances come from a short run.
            found.append(np.column_stack([i, j, *np.clip([here[i, j], there[i, j]], 0.005, 0.995)]))
        return stacked(found)[1:]


def stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Stack arrays of unlike shapes, padded with zeros."""
    shape = np.max([each.shape for each in arrays], axis=0)
    return np.array([np.pad(each, np.outer(shape - each.shape, [0, 1])) for each in arrays])
