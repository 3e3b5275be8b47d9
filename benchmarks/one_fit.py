"""Time one fit under whichever version of the package is first on the path.

Reads ``(rows, options)`` as a pickle from its input, and writes a pickle of what it measured.
"""

import pickle
import sys
import time
import warnings

import numpy as np

import pymc_ggm as ggm

if __name__ == "__main__":
    rows, options = pickle.load(sys.stdin.buffer)
    quiet = {"cores": 1, "progressbar": False}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        # Loads every kernel that the timed fit needs.
        ggm.fit(rows, chains=1, draws=20, max_effort=0.01, **quiet)
        caught.clear()
        start = time.process_time()
        result = ggm.fit(rows, **quiet, **options)
        seconds = time.process_time() - start
    measured = {
        "seconds": seconds,
        "probabilities": np.nan_to_num(ggm.edge_probabilities(result).to_numpy()),
        "warned": any(each.category is ggm.ConvergenceWarning for each in caught),
    }
    pickle.dump(measured, sys.stdout.buffer)
