"""Go from one known mode to another, by drawing afresh all the pairs on which they differ.

This completes or dissolves a clique that no single edge leads to. A graph belongs to the mode
whose chances suit it better, and a jump must end in the other one, so that it can be undone. It
is an independence proposal q (Tierney 1994), accepted with ``min(1, p(G') q(G) / (p(G) q(G')))``.
It has a row for each pair: i, j, and the chance of their edge in each mode. Zeros are padding.
"""

import math

import numpy as np

from pymc_ggm.chordal.bitset import Graph, copy_graph, neighbours, toggle
from pymc_ggm.compiled.jit import inlined, routine
from pymc_ggm.compiled.random import accepts, below, uniform
from pymc_ggm.samplers.decomposable import target
from pymc_ggm.samplers.decomposable.target import Density, Replica, Suggestion, Workspace

# A jump scores the whole graph, so past this size it is tried ever less often.
_SMALL_GRAPH = 12


@routine
def _log_chances(graph: Graph, pairs: np.ndarray) -> tuple[float, float]:
    here = there = 0.0
    for k in range(len(pairs)):
        i, j = int(pairs[k, 0]), int(pairs[k, 1])
        if i != j:
            here += math.log(pairs[k, 2] if j in neighbours(graph, i) else 1 - pairs[k, 2])
            there += math.log(pairs[k, 3] if j in neighbours(graph, i) else 1 - pairs[k, 3])
    return here, there


@inlined
def jump(replica: Replica, density: Density, space: Workspace, suggestion: Suggestion) -> bool:
    """Try one of the jumps, if there are any, and say whether it was accepted."""
    graph, jumps, proposal = replica.graph, suggestion.jumps, space.legal
    if len(jumps) == 0 or below(space.stream, len(graph)) >= _SMALL_GRAPH:
        return False
    pairs = jumps[below(space.stream, len(jumps))]
    here, there = _log_chances(graph, pairs)
    leaves, step = here > there, 0
    copy_graph(graph, proposal)
    for k in range(len(pairs)):
        i, j, chance = int(pairs[k, 0]), int(pairs[k, 1]), pairs[k, 3 if leaves else 2]
        present = j in neighbours(graph, i)
        if present != (uniform(space.stream) < chance):
            toggle(proposal, i, j)
            step += -1 if present else 1
    new_here, new_there = _log_chances(proposal, pairs)
    if (new_here > new_there) == leaves:
        return False
    score = target.log_density(density, space, proposal) - replica.rung.score
    hastings = here - new_there if leaves else there - new_here
    if not accepts(space.stream, replica.rung.beta * score + hastings):
        return False
    copy_graph(proposal, graph)
    replica.rung.score += score
    replica.rung.n_edges += step
    return True
