"""Chordal graphs that hold a given clique, and are otherwise much like a given graph."""

from collections.abc import Iterator

import numpy as np

from pymc_ggm.chordal.bitset import pack
from pymc_ggm.chordal.search import search_order


def vertex_order(adjacency: np.ndarray) -> np.ndarray:
    """Give an order in which, if the graph is chordal, earlier neighbours are complete."""
    order = np.empty(len(adjacency), np.int64)
    search_order(pack(adjacency), order)
    return order


def with_clique(adjacency: np.ndarray, members: np.ndarray) -> Iterator[np.ndarray]:
    """Complete a set, and mend the cycles that this opens: by fewer edges, and then by more.

    The second graph is left out if its chords would double the edges.
    """
    joined = adjacency != 0
    joined[np.ix_(members, members)] = True
    np.fill_diagonal(joined, False)
    # The search takes the first of equals, so it begins with the whole clique.
    labels = np.append(members, np.setdiff1d(np.arange(len(joined)), members))
    order = labels[vertex_order(joined[np.ix_(labels, labels)])]
    earlier, back = np.tril(joined[np.ix_(order, order)]), np.argsort(order)
    pruned = _pruned(earlier)
    yield (pruned | pruned.T)[np.ix_(back, back)]
    if pruned.sum() < earlier.sum() and (filled := _filled(earlier)).sum() < 2 * earlier.sum():
        yield (filled | filled.T)[np.ix_(back, back)]


def _pruned(earlier: np.ndarray) -> np.ndarray:
    """Drop each vertex's least connected earlier neighbours, until the others are complete."""
    earlier = earlier.copy()
    for vertex in np.flatnonzero(earlier.sum(axis=1) > 1):
        while True:
            parents = np.flatnonzero(earlier[vertex])
            among = earlier[parents[:, None], parents]
            if 2 * among.sum() == len(parents) * (len(parents) - 1):
                break
            earlier[vertex, parents[(among | among.T).sum(axis=0).argmin()]] = False
    return earlier


def _filled(earlier: np.ndarray) -> np.ndarray:
    """Hand each vertex's earlier neighbours on to the latest of them, from the last one back."""
    earlier = earlier.copy()
    for row in earlier[::-1]:
        if len(parents := np.flatnonzero(row)) > 1:
            earlier[parents[-1], parents[:-1]] = True
    return earlier
