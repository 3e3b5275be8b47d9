"""Write the package's table of the numbers of chordal graphs. It is very slow, and needs 2 GB."""

import math

import numpy as np

from pymc_ggm.chordal.counts import DIFFERENCES, MAX_TABLED_NODES, RESOLUTION, TABLE, count_graphs


def table(max_nodes):
    """Count exactly, and give the rounded and differenced logs by the number of nodes."""
    found = {}
    for n_nodes in range(max_nodes + 1):
        counts = count_graphs(n_nodes, n_nodes)
        steps = np.array([round(math.log(count) / RESOLUTION) for count in counts], np.int64)
        found[str(n_nodes)] = np.diff(steps, DIFFERENCES, prepend=[0] * DIFFERENCES)
    return found


if __name__ == "__main__":
    np.savez_compressed(TABLE, **table(MAX_TABLED_NODES))
