"""Checks against the posterior itself, for what no comparison of chains can show."""

import numpy as np
from scipy.spatial.distance import squareform

from pymc_ggm.chordal.bitset import pack
from pymc_ggm.data.messages import listed
from pymc_ggm.posterior.base import GraphDraws, Posterior
from pymc_ggm.samplers.decomposable.engine import Engine
from pymc_ggm.samplers.decomposable.modes import CliqueSearch, Mode, Rival, explore
from pymc_ggm.samplers.decomposable.warm_up import tempering_break_even

# The search's graphs are compared with the best of this many from each chain.
_DRAWS_SCORED = 8
# In log units, beside the score's own spread: no run that mixes stays this far below.
_FAR, _SPREADS = 10.0, 3.0
# A clique's mode was missed if it weighs about as much, and this many of its edges never show.
_LEAST_LOG_ODDS, _FEWEST_UNSEEN, _UNSEEN = -2.0, 6, 0.01
# One graph is not the posterior if a short run gives one of its pairs another state this often.
_MOST_CHANGE = 0.1
_LEAST_EFFORT = 2e-3


def missed_graphs(posterior: Posterior) -> list[str]:
    """Search briefly from where the first chain ended, and say what all chains have missed."""
    # With all graphs, probabilities average each edge's odds given the rest, and so assume nothing.
    graphs = posterior.graphs
    if not graphs.is_decomposable:
        return []
    never_moved = bool((graphs.edge_lists == graphs.edge_lists[0, 0]).all())
    if (given := posterior.graph_conditional()) is None:
        unknown = (
            "No chain ever changed its graph, and the result does not hold enough of the model to "
            "check that the posterior is that one graph."
        )
        return [unknown] if never_moved else []

    engine = Engine(given.prior, given.evidence, "auto", np.random.default_rng(0))
    effort = max(tempering_break_even(graphs.n_nodes) / 2, _LEAST_EFFORT)
    last = graphs.adjacency(0, -1)
    drawn = np.linspace(0, graphs.n_draws - 1, _DRAWS_SCORED).astype(int)
    scores = [
        engine.score(pack(graphs.adjacency(chain, draw)))
        for chain in range(graphs.n_chains)
        for draw in drawn
    ]
    if not np.isfinite(scores[_DRAWS_SCORED - 1]):
        return []
    nearby, search = explore(engine, pack(last), effort), CliqueSearch(engine, effort)
    best = search.climb(nearby, favours_cliques=False)
    if best.score > max(scores) + _FAR + _SPREADS * best.spread:
        return [_far_above(graphs, best, best.score - max(scores))]
    if never_moved and np.abs(nearby.chances - squareform(last)).max() > _MOST_CHANGE:
        return ["No chain ever changed its graph, although the posterior holds others like it."]
    return [_of_like_weight(graphs, each) for each in search.rivals if _is_missed(graphs, each)][:1]


def _probabilities(graphs: GraphDraws) -> np.ndarray:
    upper = np.zeros((graphs.n_nodes, graphs.n_nodes))
    upper.flat[graphs.errors.codes] = graphs.errors.probability
    return upper + upper.T


def _far_above(graphs: GraphDraws, mode: Mode, height: float) -> str:
    differences = np.abs(squareform(mode.chances) - _probabilities(graphs)).sum(axis=0)
    nodes = [graphs.names[k] for k in np.flatnonzero(differences >= differences.max() / 2)]
    return (
        f"A short search found graphs whose log posterior is {height:.0f} above that of the "
        f"draws; they differ most around {listed(nodes)}."
    )


def _is_missed(graphs: GraphDraws, rival: Rival) -> bool:
    is_unseen = (squareform(rival.within.chances) > 1 - _UNSEEN) & (
        _probabilities(graphs) < _UNSEEN
    )
    n_unseen = is_unseen[np.ix_(rival.members, rival.members)].sum() / 2
    return rival.log_odds > _LEAST_LOG_ODDS and n_unseen >= _FEWEST_UNSEEN


def _of_like_weight(graphs: GraphDraws, rival: Rival) -> str:
    return (
        f"Graphs that join all of {listed([graphs.names[k] for k in rival.members])} seem about "
        "as probable as the draws, yet no chain holds them."
    )
