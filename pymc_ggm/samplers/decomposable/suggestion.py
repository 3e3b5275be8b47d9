"""What tuning hands to a move. None of it depends on the graph."""

import math
from typing import NamedTuple

import numpy as np

from pymc_ggm.compiled.jit import inlined

# A pair on which two modes differ, and the chance of its edge in each. A pair of zeros is padding.
JUMP_PAIR = np.dtype([("i", np.int64), ("j", np.int64), ("here", float), ("there", float)])
MOVE_RECORD = np.dtype([("tries", np.int64), ("successes", np.int64), ("effort", np.int64)])
MOST_SPLICED = 63
NO_ROWS = np.zeros((0, MOST_SPLICED + 1), np.int32)


class Splices(NamedTuple):
    """Each row lists pairs as ``i << 16 | j``, negated for a gap, and ends with zeros.

    A try takes the row that a random one of the ``slots`` names, and adds to its `MOVE_RECORD`.
    """

    rows: np.ndarray
    slots: np.ndarray
    record: np.ndarray


class Suggestion(NamedTuple):
    """The pair i, j, drawn in proportion to ``weights``; and one row of `JUMP_PAIR` a jump.

    A move takes what it needs of these.
    """

    i: int
    j: int
    weights: np.ndarray
    jumps: np.ndarray
    splices: Splices


@inlined
def pair_index(n_nodes: int, i: int, j: int) -> int:
    """Give a pair's place in the upper triangle, read by rows."""
    i, j = min(i, j), max(i, j)
    return i * (2 * n_nodes - i - 3) // 2 + j - 1


@inlined
def log_pair_ratio(suggestion: Suggestion, n_nodes: int, a: int, b: int) -> float:
    """Give the Hastings term of a move whose reverse needs the pair a, b."""
    forward = suggestion.weights[pair_index(n_nodes, suggestion.i, suggestion.j)]
    return math.log(suggestion.weights[pair_index(n_nodes, a, b)] / forward)
