"""How well each method finds a known graph on 100 variables, from 200 rows."""

from benchmarks.measure import Bench, Row, f1, timed_fit
from benchmarks.peers import bdgraph, graphical_lasso
from benchmarks.problems import sparse_data

# BDgraph's default is 5000 iterations. Its prior gets the true density, which `fit` must estimate.
ITERATIONS = {"chordal": 5000, "cycle": 1500, "grid": 1500}
QUICK_EFFORT = 0.45


def recovery(bench: Bench) -> list[Row]:
    pending = []
    for shape, iterations in ITERATIONS.items():
        rows, truth = sparse_data(shape, 100, 200)
        density = truth.sum() / (100 * 99)
        jobs = {
            f"bdgraph, {iterations} iterations": bench.submit(
                bdgraph, rows, "bdgraph", density, 1, 0, iterations
            ),
            "fit": bench.submit(timed_fit, rows, random_seed=1),
            f"fit, max_effort={QUICK_EFFORT}, draws=100, chains=2": bench.submit(
                timed_fit, rows, max_effort=QUICK_EFFORT, draws=100, chains=2, random_seed=1
            ),
            "bdgraph.mpl, 5000 iterations": bench.submit(bdgraph, rows, "bdgraph.mpl", density, 1),
            "GraphicalLassoCV": bench.submit(graphical_lasso, rows),
        }
        pending += [(shape, truth, *job) for job in jobs.items()]
    return [
        {
            "true graph": shape,
            "method": method,
            "F1": f1(job.result()["probabilities"], truth),
            "CPU s": job.result()["seconds"],
            "warned": {True: "yes", False: "no", None: ""}[job.result().get("warned")],
        }
        for shape, truth, method, job in pending
    ]
