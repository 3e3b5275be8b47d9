"""The search for a chordal graph between required and forbidden edges.

Eliminating a vertex joins its remaining neighbours. Any order of elimination yields a chordal
graph, and each chordal supergraph holds one made that way, so it is enough to search the orders.
The problem is NP-complete: a greedy order comes first, then an exhaustive search with a budget.
Sets of vertices are the bits of Python integers.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass

import numpy as np

SEARCH_BUDGET = 3_000_000  # vertices visited: a few seconds


class NoSandwich(Exception):
    """No graph was found on ``nodes``. If ``proven``, none exists."""

    def __init__(self, nodes: list[int], proven: bool) -> None:
        super().__init__(nodes, proven)
        self.nodes = nodes
        self.proven = proven


def chordal_sandwich(required: np.ndarray, forbidden: np.ndarray, max_clique: int) -> np.ndarray:
    """Add a minimal set of chords to the required edges, or raise `NoSandwich`."""
    search = _Search(_as_sets(required), _as_sets(forbidden), max_clique, SEARCH_BUDGET)
    filled, is_left = required.copy(), np.ones(len(required), bool)
    for vertex in search.find_order():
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


@dataclass
class _Search:
    required: list[int]
    forbidden: list[int]
    max_clique: int
    budget: int

    def find_order(self) -> list[int]:
        everything = (1 << len(self.required)) - 1
        fringe, core = self.eliminate_greedily(everything, add_chords=False)
        order, stuck = self.eliminate_greedily(core, add_chords=True)
        if not stuck:
            return fringe + order
        # What has no solution on its own has none in the whole, and is far quicker to refute.
        for suspects in (stuck, core):
            found = self.search(suspects)
            if found is None:
                proven = self.budget > 0
                culprits = self.narrow(suspects) if proven else stuck
                raise NoSandwich(list(_members(culprits)), proven)
            order = found
        return fringe + order

    def may_be_clique(self, vertices: int) -> bool:
        return vertices.bit_count() <= self.max_clique and not any(
            self.forbidden[vertex] & vertices for vertex in _members(vertices)
        )

    def eliminate_greedily(self, vertices: int, *, add_chords: bool) -> tuple[list[int], int]:
        """Eliminate whichever vertex needs the fewest chords; give the order and what is left."""
        graph = [neighbours & vertices for neighbours in self.required]
        order: list[int] = []
        chords: dict[int, int] = {}
        changed = vertices
        while True:
            for vertex in _members(changed):
                chords.pop(vertex, None)
                around = graph[vertex]
                if self.may_be_clique(around | 1 << vertex):
                    missing = sum((around & ~graph[v]).bit_count() - 1 for v in _members(around))
                    if add_chords or not missing:
                        chords[vertex] = missing
            if not chords:
                return order, vertices
            vertex = min(chords, key=chords.__getitem__)
            order.append(vertex)
            vertices &= ~(1 << vertex)
            changed = graph[vertex]
            for other in _members(changed):
                graph[other] = (graph[other] | changed) & ~(1 << other | 1 << vertex)
            if chords.pop(vertex):
                changed |= _reach(graph, changed)

    def search(self, vertices: int) -> list[int] | None:
        """Find an order for a subgraph; None if there is none or the budget runs out."""
        orders: dict[int, list[int] | None] = {}
        whole: list[int] = []
        for component in self.components(vertices):
            # An explicit stack, since the depth can pass Python's limit on recursion.
            stack = [self.order_part(component, vertices, orders)]
            while stack and self.budget > 0:
                part = next(stack[-1], None)
                if part is None:
                    stack.pop()
                else:
                    stack.append(self.order_part(part, vertices, orders))
            order = orders.get(component)
            if order is None:
                return None
            whole += order
        return whole

    def order_part(
        self, part: int, vertices: int, orders: dict[int, list[int] | None]
    ) -> Generator[int, None, None]:
        """Record an order for a connected part, yielding each smaller part that it needs first.

        The part's last vertex forms a clique with the part's border, and without that vertex
        the part falls into pieces that do not affect each other.
        """
        border = _reach(self.required, part) & vertices & ~part
        candidates = sorted(
            _members(part), key=lambda vertex: -(self.required[vertex] & border).bit_count()
        )
        self.budget -= len(candidates)
        # Any vertex of a chordal graph can come last, so without a border one try decides.
        for last in candidates if border else candidates[:1]:
            if self.forbidden[last] & border or border.bit_count() >= self.max_clique:
                continue
            order = [last]
            for piece in self.components(part & ~(1 << last)):
                if piece not in orders:
                    yield piece
                earlier = orders[piece]
                if earlier is None:
                    break
                order = earlier + order
            else:
                orders[part] = order
                return
        orders[part] = None

    def components(self, vertices: int) -> Iterator[int]:
        self.budget -= vertices.bit_count()
        while vertices:
            component = frontier = vertices & -vertices
            while frontier:
                frontier = _reach(self.required, frontier) & vertices & ~component
                component |= frontier
            vertices &= ~component
            yield component

    def narrow(self, culprits: int) -> int:
        """Leave out the vertices without which there is still no solution."""
        for vertex in _members(culprits):
            others = culprits & ~(1 << vertex)
            if self.budget > 0 and self.search(others) is None and self.budget > 0:
                culprits = others
        return culprits


def _as_sets(mask: np.ndarray) -> list[int]:
    rows = np.packbits(mask, axis=1, bitorder="little")
    return [int.from_bytes(row.tobytes(), "little") for row in rows]


def _members(vertices: int) -> Iterator[int]:
    while vertices:
        lowest = vertices & -vertices
        yield lowest.bit_length() - 1
        vertices ^= lowest


def _reach(graph: list[int], vertices: int) -> int:
    neighbours = 0
    for vertex in _members(vertices):
        neighbours |= graph[vertex]
    return neighbours
