"""The splices that a chain knows, and how often it tries each."""

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np

from pymc_ggm.samplers.decomposable.suggestion import MOVE_RECORD, NO_ROWS, Splices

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
