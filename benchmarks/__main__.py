"""Run the benchmarks, and rewrite their tables in the manual."""

import argparse
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

# Before NumPy loads: every job, a peer's too, gets one core.
os.environ.update(
    dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
)

from benchmarks import (
    any_graph,
    checks,
    coverage,
    factors,
    groups,
    recovery,
    report,
    rows,
    scale,
    slab_priors,
    speed,
    stress,
    subjects,
)
from benchmarks.measure import Bench, run_module

BENCHMARKS = {
    "coverage": coverage.coverage,
    "decomposable-verdicts": coverage.decomposable_verdicts,
    "few-rows": coverage.few_rows,
    "time-to-agree": any_graph.time_to_agree,
    "all-graphs": any_graph.defaults,
    "large-grid": any_graph.large_grid,
    "large-decomposable": speed.large_graphs,
    "awkward": stress.awkward_tables,
    "planted": stress.planted_cliques,
    "recovery": recovery.recovery,
    "ring": recovery.ring,
    "published": recovery.published_design,
    "paths": rows.row_paths,
    "rows": rows.row_agreement,
    "rows-peers": rows.row_peers,
    "rows-scaling": rows.row_scaling,
    "sachs": rows.row_sachs,
    "subjects": subjects.subject_recovery,
    "subject-splits": subjects.subject_splits,
    "subject-diary": subjects.subject_diary,
    "subject-scaling": subjects.subject_scaling,
    "factors": factors.hidden_factors,
    "checks": checks.checks,
    "fillings": recovery.fillings,
    "differences": groups.differences,
    "borrowing": groups.borrowing,
    "sizes": scale.sizes,
    "effort": speed.effort_and_clock,
    "beside-lkj": lambda bench: bench.submit(run_module, "beside_lkj", bench.data).result(),
    "kept-priors": slab_priors.kept_priors,
    "calibration": lambda bench: bench.submit(run_module, "calibration", 100).result(),
    "start-up": scale.start_up,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(BENCHMARKS)}")
    parser.add_argument("--data", type=Path, default=Path("build/data"), help="the data folder")
    parser.add_argument("--out", type=Path, default=report.PAGE, help="the page of the tables")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="jobs at a time")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"no benchmark is called {', '.join(sorted(unknown))}")
    bench = Bench(arguments.data, Path("build"), arguments.jobs)

    def run(name: str) -> None:
        table = BENCHMARKS[name](bench)
        report.replace_table(arguments.out, name, table)
        print(f"{name}\n{report.markdown(table)}", flush=True)

    names = arguments.names or list(BENCHMARKS)
    # Start-up is timed by the wall clock, so it runs alone. The rest share the pool of jobs.
    with ThreadPoolExecutor(len(names)) as waiting:
        list(waiting.map(run, [name for name in names if name != "start-up"]))
    if "start-up" in names:
        run("start-up")


if __name__ == "__main__":
    main()
