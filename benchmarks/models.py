"""The benchmarks of PyMC models, as tables."""

from importlib import import_module

from benchmarks.measure import Bench, Row


def _run(module: str) -> dict:
    # PyMC loads only in the job that needs it, or it would count toward every job's memory.
    return import_module(f"benchmarks.{module}").run()


def hyperpriors(bench: Bench) -> list[Row]:
    found = bench.submit(_run, "hierarchical").result()
    figures = {
        f"CPU s with tau and r fixed, {found['moves_per_draw']} moves a draw": found[
            "fixed_seconds"
        ],
        "CPU s with hyperpriors on both": found["hyperprior_seconds"],
        "their ratio": found["ratio"],
    }
    for n_nodes, cost in found["gradient_microseconds_by_nodes"].items():
        figures[f"µs for a gradient: {n_nodes} variables, cliques of 4"] = cost
    for clique, cost in found["gradient_microseconds_by_clique"].items():
        figures[f"µs for a gradient: 100 variables, cliques of {clique}"] = cost
    figures["exponent of p in the gradient's cost"] = found["growth"]
    return [{"quantity": name, "value": value} for name, value in figures.items()]


def calibration(bench: Bench) -> list[Row]:
    found = bench.submit(_run, "calibration").result()
    return [
        {"sampler": name, "data sets": found["runs"]} | p for name, p in found["p_values"].items()
    ]
