"""SAEM's statistic for tau, on graphs that are still rows of bits."""

import numpy as np

from pymc_ggm.chordal.bitset import Graph, neighbours, nothing, only
from pymc_ggm.chordal.search import search_order
from pymc_ggm.compiled.jit import kernel
from pymc_ggm.gaussian.score import factor_block
from pymc_ggm.samplers.decomposable.target import Workspace


@kernel
def mean_trace(graphs: Graph, df: float, location: np.ndarray, space: Workspace) -> float:
    """Average the trace of the hyper-inverse-Wishart's mean precision over graphs."""
    members, factor, total = space.members, space.factor, 0.0
    for index in range(len(graphs)):
        graph = graphs[index]
        search_order(graph, space.order)
        placed = nothing(graph)
        for vertex in space.order:
            last = 0
            for parent in neighbours(graph, vertex) & placed:
                members[last] = parent
                last += 1
            members[last] = vertex
            placed |= only(graph, vertex)
            factor_block(location, members, last + 1, factor)
            # Each row of the factor's inverse is a member's regression on those before it. The
            # last is the vertex's mean slopes, and the others sum to their covariance.
            for row in range(last + 1):
                length = 1.0
                for column in range(row - 1, -1, -1):
                    slope = -factor[row, column]
                    for between in range(column + 1, row):
                        slope -= factor[between, row] * factor[between, column]
                    factor[column, row] = slope
                    length += slope * slope
                total += length * (df + last if row == last else 1.0) / factor[row, row]
            space.effort[0] += 40 + last * last * (10 + last // 3)
    return total / len(graphs)
