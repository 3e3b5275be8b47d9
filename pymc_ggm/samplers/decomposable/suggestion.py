"""What tuning hands to a move. None of it depends on the graph."""

from typing import NamedTuple

import numpy as np

from pymc_ggm.compiled.jit import inlined


class Suggestion(NamedTuple):
    """The pair i, j, drawn in proportion to ``copies``. A move that picks its own ignores it."""

    i: int
    j: int
    copies: np.ndarray


@inlined
def pair_index(n_nodes: int, i: int, j: int) -> int:
    """Give a pair's place in the upper triangle, read by rows."""
    i, j = min(i, j), max(i, j)
    return i * (2 * n_nodes - i - 3) // 2 + j - 1
