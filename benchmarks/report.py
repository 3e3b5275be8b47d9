"""The tables that the manual includes."""

import math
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
