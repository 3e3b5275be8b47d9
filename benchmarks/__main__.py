"""Run the benchmarks, and rewrite their tables in the manual."""

import argparse
import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

# Before NumPy loads: every job, a peer's too, gets one core.
os.environ.update(
    dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
)

from benchmarks import (
    any_graph,
    checks,
    coverage,
    groups,
    releases,
    report,
    rows,
    slab_priors,
    stress,
)
from benchmarks.measure import Bench, run_module

BENCHMARKS = {
    "coverage": coverage.coverage,
    "worst-coverage": coverage.worst_coverage,
    "decomposable-verdicts": coverage.decomposable_verdicts,
    "few-rows": coverage.few_rows,
    "time-to-agree": any_graph.time_to_agree,
    "usual-fits": partial(releases.beside_last_release, releases.USUAL),
    "paper-fits": partial(releases.beside_last_release, releases.PAPER),
    "long-fits": partial(releases.beside_last_release, releases.LONG),
    "hard-fits": partial(releases.beside_last_release, releases.HARD),
    "rows-scaling": rows.row_scaling,
    "awkward": stress.awkward_tables,
    "planted": stress.planted_cliques,
    "checks": checks.checks,
    "differences": groups.differences,
    "borrowing": groups.borrowing,
    "beside-lkj": lambda bench: bench.submit(run_module, "beside_lkj", bench.data).result(),
    "kept-priors": slab_priors.kept_priors,
    "calibration": lambda bench: bench.submit(run_module, "calibration", 100).result(),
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
    with ThreadPoolExecutor(len(names)) as waiting:
        list(waiting.map(run, names))


if __name__ == "__main__":
    main()
