"""How quickly `read_table` reads a CSV file, beside `pandas.read_csv`."""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pymc_ggm as ggm
from benchmarks.measure import Bench, Row

# Rows, columns, the share of cells that are missing, and how the file is written.
FILES: dict[str, tuple[int, int, float, dict[str, Any]]] = {
    "4 decimals": (1_000_000, 10, 0, {"float_format": "%.4f"}),
    "all digits": (1_000_000, 5, 0, {}),
    "ratings": (1_000_000, 10, 0, {"float_format": "%.0f"}),
    "gaps, semicolons": (1_000_000, 5, 0.02, {"float_format": "%.4f", "sep": ";", "decimal": ","}),
    "row names": (1_000_000, 5, 0, {"float_format": "%.4f", "index": True}),
    "wide": (2_000, 1_000, 0, {"float_format": "%.4f"}),
    "very wide": (20, 60_000, 0, {"float_format": "%.0f"}),
}


def reading(bench: Bench, scale: float = 1.0) -> list[Row]:
    jobs = [bench.submit(read_both_ways, name, bench.scratch, scale) for name in FILES]
    return [job.result() for job in jobs]


def read_both_ways(name: str, folder: Path, scale: float) -> Row:
    n, p, gaps, style = FILES[name]
    rng, n = np.random.default_rng(0), max(int(n * scale), 20)
    # Formatting is slow, so one block of lines is written many times.
    block = pd.DataFrame(rng.normal(3, 1, (min(n, 10_000), p))).add_prefix("x")
    block = block.mask(rng.random(block.shape) < gaps)
    header, *lines = block.to_csv(**style | {"index": False}).splitlines(keepends=True)
    lines *= n // len(lines)
    if style.get("index"):
        header, lines = f",{header}", [f"{i},{line}" for i, line in enumerate(lines)]
    (path := folder / f"{name}.csv").write_text(header + "".join(lines))

    options = {key: style[key] for key in ("sep", "decimal") if key in style}
    options["index_col"] = 0 if style.get("index") else None
    ours, theirs = [], []
    for _ in range(3):
        start = time.process_time()
        with warnings.catch_warnings(action="error", category=ggm.DataWarning):
            found = ggm.read_table(path)
        ours.append((middle := time.process_time()) - start)
        expected = pd.read_csv(path, **options)
        theirs.append(time.process_time() - middle)
    np.testing.assert_allclose(found, expected, rtol=1e-12)
    path.unlink()
    return {
        "file": f"{n:,} x {p:,}, {name}",
        "read_table, CPU s": min(ours),
        "pandas, CPU s": min(theirs),
        "ratio": min(ours) / min(theirs),
    }
