"""What tuning hands to a move. None of it depends on the graph."""

import copy
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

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


_MOST_SPLICES, _SLOTS = 1000, 8192
# In nominal nanoseconds: what drawing any move costs, and a guess at a new splice's whole try.
_LEAST_COST, _GUESSED_COST = 50, 500
# A splice that has had this effort without a success is forgotten.
_PATIENCE = 3e6
# Past this many successes a second, a splice has joined its modes and can spare some effort.
_ENOUGH_SUCCESSES = 300
# At this cost of a try, splices take about a third of the effort; fewer than these take less.
_AFFORDED_COST, _FULL_NEED = 160, 20


class SplicePool:
    """Gives each splice about the same effort, so one that seldom applies is tried more often.

    ``pace``, at most 1, scales the move's share of the proposals. It is low where tries are dear,
    or few are needed.
    """

    def __init__(self, rows: np.ndarray = NO_ROWS, record: np.ndarray | None = None) -> None:
        self._deal(rows, np.zeros(len(rows), MOVE_RECORD) if record is None else record)

    def __deepcopy__(self, memo: dict[int, Any]) -> "SplicePool":
        twin = copy.copy(self)
        twin.splices = self.splices._replace(record=self.splices.record.copy())
        return twin

    def add(self, found: Iterable[np.ndarray]) -> None:
        """Take in new rows, and forget the old ones that fail. For tuning only."""
        rows, _, record = self.splices
        is_kept = (record["successes"] > 0) | (self._efforts(record) < _PATIENCE)
        rows = np.concatenate([rows[is_kept], *found])
        record = np.append(record[is_kept], np.zeros(len(rows) - is_kept.sum(), MOVE_RECORD))
        # The same splice may be listed in another order, or from its other side.
        largest = np.take_along_axis(rows, np.abs(rows).argmax(axis=1)[:, None], axis=1)
        keys = np.sort(rows * np.sign(largest), axis=1)
        distinct = np.sort(np.unique(keys, axis=0, return_index=True)[1])
        # Where room is short, those that were tried in vain go first, and then the easiest.
        is_open = (record["successes"] > 0) | (record["tries"] == 0)
        worth = is_open * self._needs(record)
        kept = distinct[np.argsort(-worth[distinct], kind="stable")[:_MOST_SPLICES]]
        self._deal(rows[kept], record[kept])

    @staticmethod
    def _efforts(record: np.ndarray) -> np.ndarray:
        return record["effort"] + _LEAST_COST * record["tries"] + _GUESSED_COST

    def _needs(self, record: np.ndarray) -> np.ndarray:
        rates = record["successes"] / self._efforts(record) * 1e9
        return 1 / np.sqrt(1 + rates / _ENOUGH_SUCCESSES)

    def _deal(self, rows: np.ndarray, record: np.ndarray) -> None:
        costs = self._efforts(record) / (record["tries"] + 1)
        shares = self._needs(record) / costs
        counts = np.ceil(_SLOTS * shares / shares.sum()).astype(int)
        slots = np.repeat(np.arange(len(rows), dtype=np.int16), counts)
        self.splices = Splices(rows, slots, record)
        need = min(self._needs(record).sum() / _FULL_NEED, 1.0)
        self.pace = min(need * _AFFORDED_COST / costs[slots].mean(), 1.0) if len(rows) else 0.0
