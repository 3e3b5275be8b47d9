"""Time draws with a penalty on hubs, under whichever version of the package is first on the path.

Reads ``(rows, r, weight, draws, options)`` as a pickle, and writes a pickle of its timings.
"""

import pickle
import sys
import time

import pymc as pm

import pymc_ggm as ggm

if __name__ == "__main__":
    rows, r, weight, draws, options = pickle.load(sys.stdin.buffer)
    with pm.Model() as model:
        graph = ggm.DecomposableGraph("graph", rows.shape[1], r)
        ggm.GraphicalNormal("y", graph, 1.0, observed=rows)
        pm.Potential("few_hubs", -weight * (graph.sum(axis=0) ** 2).sum())
        step = ggm.GraphMetropolis(rng=1, **options)
    point = model.initial_point()
    for _ in range(100):
        point = step.step(point)[0]
    step.stop_tuning()
    start = time.process_time()
    for _ in range(draws):
        point = step.step(point)[0]
    pickle.dump({"ms": (time.process_time() - start) / draws * 1e3}, sys.stdout.buffer)
