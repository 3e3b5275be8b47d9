"""The folder of results that the command line writes."""

import io
import os
import re
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

import pymc_ggm as ggm
from pymc_ggm.atomic import write_whole
from pymc_ggm.data.messages import joined
from pymc_ggm.results.container import Result

RESULT = "result.nc"
COMPARISON_TABLES = ("comparison", "comparison_centrality", "comparison_overall")
_COMPARISON_EXTRAS = ("comparison_any_difference", "comparison_temporal")
_FIT_TABLES = "edges|checks|centrality|predictability|sensitivity|temporal|subjects|between|factors"
# A fit of groups has each of these once for each group.
USUAL_PLOTS = ("graph", "edges", "edge_probabilities", "chain_agreement", "centrality")
_GROUP_PLOTS = (*USUAL_PLOTS, "top_graphs", "temporal", "multilevel", "sensitivity")

_PICTURE = r"\.(png|pdf|svg)"
_OF_COMPARISON = re.compile(
    rf"({'|'.join(COMPARISON_TABLES + _COMPARISON_EXTRAS)})\.csv|comparison{_PICTURE}"
)
_OF_FIT = re.compile(
    rf"result\.nc|(summary|methods)\.txt|({_FIT_TABLES})\.csv|saem{_PICTURE}"
    rf"|({'|'.join(_GROUP_PLOTS)})(\.group\d+-\w*)?{_PICTURE}|{_OF_COMPARISON.pattern}"
)
# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_folder(folder: Path, overwrite: bool, sources: list[Path], compares: bool) -> None:
    """Refuse, before any long work, a folder that could not take the results."""
    nearest = next(each for each in [folder, *folder.absolute().parents] if os.path.lexists(each))
    if not nearest.is_dir():
        raise NotADirectoryError(f"--out must be a folder, but {nearest} is a file.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise PermissionError(f"--out cannot be written: no permission for {nearest}.")
    present = _present(folder, _OF_COMPARISON if compares else _OF_FIT)
    for name in present:
        if (folder / name).is_dir():
            raise IsADirectoryError(f"{folder / name} is a folder. Choose another --out.")
        for source in sources:
            if name != RESULT and (folder / name).resolve() == source.resolve():
                raise FileExistsError(f"the results would replace {source}. Choose another --out.")
    if present and not overwrite:
        raise FileExistsError(
            f"{folder} already holds {joined(present)}. Choose another --out, or pass --overwrite."
        )


def _present(folder: Path, pattern: re.Pattern[str]) -> list[str]:
    # In lower case, as some file systems take Edges.csv for edges.csv.
    names = os.listdir(folder) if folder.is_dir() else []
    found = {name if pattern.fullmatch(name) else name.lower() for name in names}
    return sorted(
        name for name in found if pattern.fullmatch(name) and os.path.lexists(folder / name)
    )


class Folder:
    """Writes what it can, and keeps its failures for the end, so that the tables are printed.

    Without a path it writes nothing.
    """

    def __init__(self, path: Path | None, overwrite: bool) -> None:
        self._path, self._overwrite = path, overwrite
        self._failures: dict[str, str] = {}
        self._has_result = False

    def save(self, result: Result) -> None:
        """Save the draws or a checkpoint, and clear away the tables and plots of an earlier run."""
        if (folder := self._path) is None:
            return
        folder.mkdir(parents=True, exist_ok=True)
        ggm.save(result, folder / RESULT, overwrite=self._overwrite or self._has_result)
        self._has_result = True
        if self._overwrite:
            for name in set(_present(folder, _OF_FIT)) - {RESULT}:
                (folder / name).unlink()

    def write_result(self, result: Result) -> None:
        with self.attempt(RESULT):
            try:
                self.save(result)
            except KeyboardInterrupt:
                # All else can be made again from the draws, so they are saved before we stop.
                self._has_result = self._path is not None and (self._path / RESULT).exists()
                self.save(result)
                raise
        # An earlier run's files stay as they are, rather than mixed with some of this one's.
        if self._path and not self._has_result and _present(self._path, _OF_FIT):
            self._path = None

    def make_room_for_comparison(self) -> None:
        """Clear away an earlier comparison, which `check_folder` has allowed, and nothing else."""
        if self._path is not None:
            with self.attempt("comparison.csv"):
                self._path.mkdir(parents=True, exist_ok=True)
                for name in _present(self._path, _OF_COMPARISON):
                    (self._path / name).unlink()

    def write_table(self, table: pd.DataFrame, name: str) -> None:
        """Write a table so that a spreadsheet shows every name and label as it is."""
        if self._path is None:
            return
        if table.index.names != [None]:
            table = table.reset_index()
        texts = [column for column, kind in table.dtypes.items() if kind.kind == "O"]
        safe = table.assign(**{column: table[column].map(_as_text) for column in texts})
        self.write_text(safe.to_csv(index=False, lineterminator="\n"), f"{name}.csv")

    def write_text(self, text: str, name: str) -> None:
        # Excel takes UTF-8 for a legacy code page unless it has a byte-order mark.
        if self._path is not None:
            with self.attempt(name):
                write_whole(
                    self._path / name, text.encode("ascii" if text.isascii() else "utf-8-sig")
                )

    def write_figure(self, draw: Callable[[], Any], name: str, kind: str) -> None:
        """Write the figure that ``draw`` makes, unless the kind of file is "none"."""
        if self._path is None or kind == "none":
            return
        import matplotlib.pyplot as plt

        plt.switch_backend("agg")
        draw()
        content = io.BytesIO()
        plt.gcf().savefig(content, format=kind, dpi=150)
        plt.close()
        with self.attempt(f"{name}.{kind}"):
            write_whole(self._path / f"{name}.{kind}", content.getvalue())

    @contextmanager
    def attempt(self, name: str) -> Iterator[None]:
        """Note a failure to write this output, and go on."""
        try:
            yield
        except OSError as error:
            self._failures[name] = error.strerror or str(error)

    def raise_failures(self) -> None:
        if self._failures:
            reasons = "; ".join(dict.fromkeys(self._failures.values()))
            raise OSError(f"could not write {joined(self._failures)}: {reasons}.")


def name_in_group(plot: str, number: int, label: Hashable) -> str:
    """Name a group's plot. Its number keeps it apart, and the label is cut to what is safe."""
    safe = re.sub(r"\W+", "_", str(label))[:30]
    return f"{plot}.group{number + 1}-{safe}"


def _as_text(name: Any) -> Any:
    return f"'{name}" if isinstance(name, str) and name.startswith(_FORMULA_STARTS) else name
