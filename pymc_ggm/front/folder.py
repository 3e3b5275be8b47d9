"""The folder of results that the command line writes."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

import pymc_ggm as ggm
from pymc_ggm.data.messages import joined
from pymc_ggm.results.groups import Result, group

RESULT, TABLE = "result.nc", "edges.csv"
PLOTS = ["graph", "edge_probabilities", "top_graphs", "chain_agreement", "saem", "sensitivity"]

_COMPANIONS = [TABLE, *(f"{name}.{kind}" for name in PLOTS for kind in ("png", "pdf", "svg"))]
# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_folder(folder: Path, overwrite: bool, source: Path) -> None:
    """Refuse, before any long work, a folder that could not take the results."""
    nearest = next(each for each in [folder, *folder.absolute().parents] if os.path.lexists(each))
    if not nearest.is_dir():
        raise NotADirectoryError(f"--out must be a folder, but {nearest} is a file.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise PermissionError(f"--out cannot be written: no permission for {nearest}.")
    present = [name for name in [RESULT, *_COMPANIONS] if os.path.lexists(folder / name)]
    for name in present:
        if (folder / name).is_dir():
            raise IsADirectoryError(f"{folder / name} is a folder. Choose another --out.")
        if name != RESULT and (folder / name).resolve() == source.resolve():
            raise FileExistsError(f"the results would replace {source}. Choose another --out.")
    if present and not overwrite:
        raise FileExistsError(
            f"{folder} already holds {joined(present)}. Choose another --out, or pass --overwrite."
        )


def write_result(result: Result, folder: Path, overwrite: bool) -> None:
    """Save the draws, and clear away the table and plots of an earlier run."""
    folder.mkdir(parents=True, exist_ok=True)
    ggm.save(result, folder / RESULT, overwrite=overwrite)
    if overwrite:
        for name in _COMPANIONS:
            (folder / name).unlink(missing_ok=True)


def write_table(edges: pd.DataFrame, folder: Path) -> None:
    """Write the edge table so that a spreadsheet shows every name as it is."""
    safe = edges.assign(**{end: edges[end].map(_as_text) for end in ("node", "node_bis")})
    text = safe.to_csv(index=False, lineterminator="\n")
    with _atomically(folder / TABLE) as partial:
        # Excel takes UTF-8 for a legacy code page unless it has a byte-order mark.
        partial.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def write_plots(
    result: Result, folder: Path, kind: str, further_runs: dict[str, Any] | None
) -> None:
    """Write each plot that applies. `further_runs` asks for the sensitivity, with its options."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    special = {"saem": {} if group(result, "saem") else None, "sensitivity": further_runs}
    for name in PLOTS:
        if (options := special.get(name, {})) is not None:
            getattr(ggm, f"plot_{name}")(result, **options)
            figure = plt.gcf()
            with _atomically(folder / f"{name}.{kind}") as partial:
                figure.savefig(partial, format=kind, dpi=150)
            plt.close(figure)


def _as_text(name: Any) -> Any:
    return f"'{name}" if isinstance(name, str) and name.startswith(_FORMULA_STARTS) else name


@contextmanager
def _atomically(target: Path) -> Iterator[Path]:
    """Give a path to write to, which takes the target's name only once it is complete."""
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        yield partial
        with partial.open("r+b") as written:
            os.fsync(written.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
