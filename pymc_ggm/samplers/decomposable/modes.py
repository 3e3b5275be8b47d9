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
from pymc_ggm.chordal.legal import with_clique
from pymc_ggm.chordal.ordering import perfect_order
from pymc_ggm.gaussian.predictors import all_predictors, best_predictors, blocks
from pymc_ggm.samplers.decomposable.engine import Engine
from pymc_ggm.samplers.decomposable.target import JUMP_PAIR, Density

# Keeps exactly dependent columns positive definite in floating point.
_RIDGE = 1e-10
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
# A jump may propose any graph, since its chances come from a short run.
_LEAST_CHANCE = 0.005
# Candidates come best first, so a few that fail end a pass. A pass that gains leads to another.
_MOST_FAILURES, _MOST_TRIES, _MOST_PASSES = 3, 40, 4
# A large graph that has not settled gains a little from many sets. Once a search has cost this many
# screenings and short runs, only such gains as these keep it going.
_MOST_SCREENS, _MOST_RUNS, _WORTH_OVERTIME = 1, 12, 100.0


def _fitted(correlation: np.ndarray, adjacency: np.ndarray) -> np.ndarray:
    """Give the matrix that agrees on the graph's cliques, and whose inverse is 0 off them."""
    _, order, start, earlier = perfect_order(adjacency.astype(np.int8))
    fitted = np.zeros_like(correlation)
    for vertex, parents in zip(order, np.split(earlier, start[1:-1]), strict=True):
        if len(parents):
            slopes = np.linalg.solve(
                correlation[parents[:, None], parents], correlation[parents, vertex]
            )
            fitted[vertex] = fitted[:, vertex] = slopes @ fitted[parents]
        fitted[vertex, vertex] = 1 + _RIDGE
    return fitted


class CliqueScreen:
    """The regressions of one target, against which any graph can be held."""

    def __init__(self, target: Density) -> None:
        self._target, terms = target, target.terms
        self._spreads = np.sqrt(terms.locations.diagonal(axis1=1, axis2=2))
        self._correlations = [
            (location / np.outer(spread, spread) + _RIDGE * np.eye(len(spread))) / (1 + _RIDGE)
            for location, spread in zip(terms.locations, self._spreads, strict=True)
        ]
        self._data = np.flatnonzero(terms.signs < 0).tolist()
        self._lists = [best_predictors(self._correlations[k], terms.dfs[k]) for k in self._data]

    def candidates(self, adjacency: np.ndarray, free_edges: bool = False) -> list[np.ndarray]:
        """Give the sets worth trying, best first. ``free_edges`` ignores the prior's sparsity."""
        adjacency, n_nodes = adjacency != 0, len(adjacency)
        counts, n_edges = self._target.count_weight, adjacency.sum() // 2
        if len(counts) - 1 - n_edges < _FEWEST_MISSING:
            return []
        odds = self._target.pair_gain + counts[n_edges + 1] - counts[n_edges]
        if free_edges:
            odds = np.where(np.isfinite(odds), np.maximum(odds, 0), odds)
        fitted = {k: _fitted(self._correlations[k], adjacency) for k in self._data}
        batches = list(self._lists)
        for k, lists in zip(self._data, self._lists, strict=True):
            if lists.shape[1] < n_nodes < self._target.terms.dfs[k]:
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
        terms, n_earlier = self._target.terms, np.arange(lists.shape[1])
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

    @property
    def log_odds(self) -> float:
        return self.within.log_weight - self.without.log_weight


def explore(engine: Engine, graph: Graph, effort: float) -> Mode:
    """Let a graph settle for this effort, and then watch it for as long."""
    ladder = engine.ladder(graph[None], [1.0])
    n_moves = effort / engine.walk_for(ladder, effort) / 128
    draws = engine.walk(ladder, n_moves, 128, average=True)
    scores, chances = draws.stats["log_posterior"], draws.means
    unsure = chances[(chances > 0) & (chances < 1)]
    entropy = float((entr(unsure) + entr(1 - unsure)).sum())
    return Mode(ladder.graphs[0], chances, scores.mean(), scores.std(), scores.mean() + entropy)


class CliqueSearch:
    """Plants hidden cliques in a mode's graph, and sees whether the posterior keeps them."""

    def __init__(self, engine: Engine, effort: float) -> None:
        self._engine, self._effort = engine, effort
        self._screen = CliqueScreen(engine.live)
        self._screen_effort = 25 * engine.pass_effort
        self.rivals: list[Rival] = []
        engine.charge(2 * self._screen_effort)
        self._end = engine.effort + _MOST_SCREENS * self._screen_effort + _MOST_RUNS * effort

    def climb(self, mode: Mode, favours_cliques: bool) -> Mode:
        """Give the heaviest mode found. Between two of like weight, take the favoured kind."""
        for _ in range(_MOST_PASSES):
            start, failures, n_tried = mode, 0, 1
            for members in self._candidates(mode.graph)[:_MOST_TRIES]:
                if (planted := self._planted(mode.graph, members)) is None:
                    continue
                n_tried += 1
                rival = Rival(members, mode, explore(self._engine, planted, self._effort))
                if _is_distinct(rival):
                    self.rivals.append(rival)
                    if rival.log_odds > (-ALIKE if favours_cliques else ALIKE):
                        mode = rival.within
                        if rival.log_odds > (ALIKE if self._has_time() else _WORTH_OVERTIME):
                            continue
                if (failures := failures + 1) == _MOST_FAILURES:
                    break
            gain = mode.log_weight - start.log_weight
            if gain < (WITHIN_REACH if self._has_time() else _WORTH_OVERTIME * n_tried):
                break
        return mode

    def crowd(self, graph: Graph) -> Graph:
        """Plant every clique that would stay if the prior did not favour sparse graphs."""
        weights = self._engine.live.count_weight
        price = max(weights[0] - weights[1], 0.0)

        def value(graph: Graph) -> float:
            return self._engine.score(graph) + price * unpack(graph).sum() / 2

        failures = 0
        for members in self._candidates(graph, free_edges=True)[:_MOST_TRIES]:
            if (planted := self._planted(graph, members)) is not None:
                gain = value(planted) - value(graph)
                graph = planted if gain > 0 else graph
                failures += gain < (0 if self._has_time() else _WORTH_OVERTIME)
                if failures == _MOST_FAILURES:
                    break
        return graph

    def _has_time(self) -> bool:
        return self._engine.effort < self._end

    def _candidates(self, graph: Graph, free_edges: bool = False) -> list[np.ndarray]:
        self._engine.charge(self._screen_effort)
        return self._screen.candidates(unpack(graph), free_edges)

    def _planted(self, graph: Graph, members: np.ndarray) -> Graph | None:
        """Give the best allowed graph that adds this clique, unless it is all but there."""
        adjacency, size = unpack(graph), len(members)
        if size * (size - 1) - adjacency[np.ix_(members, members)].sum() < 2 * _FEWEST_MISSING:
            return None
        self._engine.charge(3 * self._engine.pass_effort)
        graphs = pack(np.array([*with_clique(adjacency, members)]))
        scores = np.array([self._engine.score(each) for each in graphs])
        return graphs[scores.argmax()] if np.isfinite(scores.max()) else None


def _is_distinct(rival: Rival) -> bool:
    inside = np.ix_(rival.members, rival.members)
    gained = squareform(rival.within.chances - rival.without.chances)[inside]
    return (gained > _SHARP).sum() >= 2 * _FEWEST_MISSING


def jumps_between(rivals: Sequence[Rival], required: np.ndarray) -> np.ndarray:
    """Give a row of `JUMP_PAIR` for each pair of modes that may both matter."""
    rows = []
    for rival in rivals:
        if abs(rival.log_odds) < WITHIN_REACH:
            here, there = squareform(rival.without.chances), squareform(rival.within.chances)
            is_member = np.isin(np.arange(len(here)), rival.members).astype(int)
            least_gap = np.array([np.inf, _SHARP, _SLIGHT])[is_member[:, None] + is_member]
            i, j = np.nonzero(np.triu(np.abs(here - there) > least_gap) & ~required)
            chances = np.clip([here[i, j], there[i, j]], _LEAST_CHANCE, 1 - _LEAST_CHANCE)
            rows.append(np.rec.fromarrays([i, j, *chances], JUMP_PAIR))
    jumps = np.zeros((len(rows), max(map(len, rows), default=0)), JUMP_PAIR)
    for jump, row in zip(jumps, rows, strict=True):
        jump[: len(row)] = row
    return jumps
