"""The shipped table of counts. ``python -m pymc_ggm.chordal.count_table`` writes it anew."""

import math
import time
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from pymc_ggm.chordal.recurrence import count_graphs

MAX_TABLED_NODES = 100
RESOLUTION = 2.0**-30  # of the logs, so a count's relative error is below 5e-10
_PATH = Path(__file__).with_name("count_table.npz")
_DIFFERENCES = 4  # the logs are smooth in the number of edges, so their differences compress well


@cache
def tabled_log_counts(n_nodes: int) -> np.ndarray:
    """Read the log number of chordal graphs with 0, 1, 2... edges."""
    with np.load(_PATH, allow_pickle=False) as table:
        steps = table[str(n_nodes)]
    for _ in range(_DIFFERENCES):
        steps = np.cumsum(steps)
    logs = steps * RESOLUTION
    logs.flags.writeable = False
    return logs


def write_table(path: Path, max_nodes: int) -> None:
    """Count exactly, and store the rounded logs."""
    table: dict[str, Any] = {}
    for n_nodes, counts in enumerate(count_graphs(max_nodes, max_nodes)):
        steps = np.array([round(math.log(count) / RESOLUTION) for count in counts], np.int64)
        table[str(n_nodes)] = np.diff(steps, _DIFFERENCES, prepend=[0] * _DIFFERENCES)
    np.savez_compressed(path, **table)


if __name__ == "__main__":
    write_table(_PATH, MAX_TABLED_NODES)
    print(f"Wrote {_PATH.name} in {time.process_time():.0f} CPU seconds.")
