"""The tables and the plot that the manual includes."""

import math
from pathlib import Path
from typing import Any

from benchmarks.measure import Row


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    places = 2 - math.floor(math.log10(abs(value)))
    return f"{round(value, places):,.{min(max(places, 0), 4)}f}"


def markdown(table: list[Row]) -> str:
    columns = list(dict.fromkeys(key for row in table for key in row))
    lines = [
        columns,
        ["---"] * len(columns),
        *([_cell(row.get(k, "")) for k in columns] for row in table),
    ]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def plot_gaps(table: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    problems = list(dict.fromkeys(row["problem"] for row in table))
    samplers = list(dict.fromkeys(row["sampler"] for row in table))
    figure = Figure(figsize=(10, 2.6), layout="constrained")
    for ax, problem in zip(figure.subplots(1, len(problems), sharey=True), problems, strict=True):
        for row in (row for row in table if row["problem"] == problem):
            colour = "#0072b2" if row["sampler"] == "fit" else "#999999"
            bars = ax.barh(samplers.index(row["sampler"]), row["gap"], color=colour)
            ax.bar_label(bars, [f"{row['CPU s']:.0f} s"], padding=3)
        ax.set(title=problem, xlim=(0, 1.25), xticks=[0, 0.5, 1], ylim=(len(samplers) - 0.4, -0.6))
        ax.set_yticks(range(len(samplers)), samplers)
        ax.spines[["top", "right"]].set_visible(False)
    figure.supxlabel(
        "Largest difference in an edge probability between two seeds; labels give CPU time", size=10
    )
    figure.savefig(path, dpi=110)
