"""The search for a chordal graph between required and forbidden edges.

Eliminating a vertex joins its remaining neighbours. Any order of elimination yields a chordal
graph, and each chordal supergraph holds one made that way, so it is enough to search the orders.
The problem is NP-complete: a greedy order comes first, then an exhaustive search with a budget of
vertices to visit.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache

import numpy as np

Vertices = frozenset[int]


class NoSandwich(Exception):
    """The arguments are the nodes on which no graph was found, and whether it is sure none is."""


def chordal_sandwich(
    required: np.ndarray, forbidden: np.ndarray, max_clique: int, budget: int
) -> np.ndarray:
    """Add a minimal set of chords to the required edges, or raise `NoSandwich`."""
    filled, is_left = required.copy(), np.ones(len(required), bool)
    for vertex in _Search(required, forbidden, max_clique, budget).find_order():
        is_left[vertex] = False
        later = np.flatnonzero(filled[vertex] & is_left)
        filled[np.ix_(later, later)] = True
    np.fill_diagonal(filled, False)
    # A chord can be spared if the neighbours that its ends share are complete.
    n_before = np.inf
    while filled.sum() < n_before:
        n_before = filled.sum()
        for i, j in np.argwhere(np.triu(filled & ~required)):
            shared = np.flatnonzero(filled[i] & filled[j])
            if filled[np.ix_(shared, shared)].sum() == len(shared) * (len(shared) - 1):
                filled[i, j] = filled[j, i] = False
    return filled.astype(np.int8)


def _reach(graph: list[Vertices], vertices: Iterable[int]) -> Vertices:
    return frozenset().union(*(graph[vertex] for vertex in vertices))


class _Search:
    """Raises RecursionError when a search goes too deep, or past its budget."""

    def __init__(
        self, required: np.ndarray, forbidden: np.ndarray, max_clique: int, budget: int
    ) -> None:
        self.required = [frozenset(np.flatnonzero(row).tolist()) for row in required]
        self.forbidden = [frozenset(np.flatnonzero(row).tolist()) for row in forbidden]
        self.max_clique, self.budget = max_clique, budget

    def find_order(self) -> list[int]:
        fringe, core = self.eliminate_greedily(frozenset(range(len(self.required))), False)
        order, stuck = self.eliminate_greedily(core, True)
        if not stuck:
            return fringe + order
        with suppress(RecursionError):
            # What has no solution on its own has none in the whole, and is far quicker to refute.
            for suspects in (stuck, core):
                if (found := self.search(suspects)) is None:
                    raise NoSandwich(sorted(self.narrow(suspects)), True)
                order = found
            return fringe + order
        raise NoSandwich(sorted(stuck), False)

    def may_join(self, vertex: int, others: Vertices) -> bool:
        return len(others) < self.max_clique and self.forbidden[vertex].isdisjoint(others)

    def eliminate_greedily(self, left: Vertices, add_chords: bool) -> tuple[list[int], Vertices]:
        """Eliminate whichever vertex needs the fewest chords; give the order and what is left."""
        graph, changed = [neighbours & left for neighbours in self.required], left
        order: list[int] = []
        chords: dict[int, int] = {}
        while True:
            for vertex in changed:
                chords.pop(vertex, None)
                around = graph[vertex]
                if all(self.may_join(each, around) for each in (vertex, *around)):
                    missing = sum(len(around - graph[each]) - 1 for each in around)
                    if add_chords or not missing:
                        chords[vertex] = missing
            if not chords:
                return order, left.difference(order)
            order.append(vertex := min(chords, key=chords.__getitem__))
            for other in (changed := graph[vertex]):
                graph[other] = (graph[other] | changed) - {other, vertex}
            if chords.pop(vertex):
                changed |= _reach(graph, changed)
            else:
                changed = frozenset(each for each in changed if chords.get(each) != 0)

    def search(self, vertices: Vertices) -> list[int] | None:
        """Find an order for a subgraph, if it has one.

        A connected part's last vertex forms a clique with the part's border, and without that
        vertex the part falls into pieces that do not affect each other.
        """

        def order_pieces(rest: Vertices) -> list[int] | None:
            order = []
            for piece in self.components(rest):
                if (own := order_part(piece)) is None:
                    return None
                order += own
            return order

        @cache
        def order_part(part: Vertices) -> list[int] | None:
            border = (_reach(self.required, part) & vertices) - part
            candidates = sorted(part, key=lambda vertex: -len(self.required[vertex] & border))
            # Any vertex of a chordal graph can come last, so without a border one try decides.
            for last in candidates if border else candidates[:1]:
                if self.may_join(last, border) and (own := order_pieces(part - {last})) is not None:
                    return [*own, last]
            return None

        return order_pieces(vertices)

    def components(self, vertices: Vertices) -> Iterator[Vertices]:
        self.budget -= len(vertices)
        if self.budget < 0:
            raise RecursionError("The search has spent its budget.")
        while vertices:
            component = frontier = frozenset([min(vertices)])
            while frontier := (_reach(self.required, frontier) & vertices) - component:
                component |= frontier
            vertices -= component
            yield component

    def narrow(self, culprits: Vertices) -> Vertices:
        """Leave out the vertices without which there is still no solution."""
        with suppress(RecursionError):
            for vertex in sorted(culprits):
                if self.search(culprits - {vertex}) is None:
                    culprits -= {vertex}
        return culprits
