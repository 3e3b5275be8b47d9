"""What a command prints, and the folder of results that it writes."""

import io
import logging
import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock, Timeout

import pymc_ggm as ggm
from pymc_ggm.api.model import meant_for
from pymc_ggm.api.provenance import LOG
from pymc_ggm.atomic import write_whole
from pymc_ggm.data.messages import joined
from pymc_ggm.results.container import Result
from pymc_ggm.summaries.report import printable

RESULT, UNFINISHED = "result.nc", "unfinished.nc"
# The files that a comparison and a fit may write. Each group has plots of its own.
_OF_COMPARISON = r"comparison(_centrality|_overall|_any_difference|_temporal)?\.(csv|png|pdf|svg)"
_OF_FIT = (
    rf"(result|unfinished)\.nc|report\.html|(summary|methods)\.txt|{_OF_COMPARISON}"
    r"|(edges|checks|centrality|predictability|sensitivity|temporal|subjects|between|factors)\.csv"
    r"|(graph|edges|edge_probabilities|chain_agreement|centrality|top_graphs|temporal|multilevel"
    r"|sensitivity|saem)(\.group\d+-\w*)?\.(png|pdf|svg)"
)
# Summaries and plots get only these options: --draws, for one, means another thing to them.
_ABOUT_OUTPUT = {"evidence", "smallest", "communities", "weighted", "groups", "predictability"}
_ABOUT_OUTPUT |= {"view", "cores", "progressbar"}


class Output:
    """Prints, and writes to the folder if there is one. Failures to write wait for the end.

    Attributes
    ----------
    saved : Path or None
        The file that holds the draws, once one does.
    has_ended : bool
        Whether their run came to its end.
    guards_result : bool
        Whether the folder has an earlier result, which gives way only to a run that has ended.
    """

    def __init__(self, options: dict[str, Any]) -> None:
        self.options, self.folder, self.command = options, options["out"], options["command"]
        self.has_rows, self.has_ended = "no_rows" not in options, False
        self.saved: Path | None = None
        self._sources = [options[key].resolve() for key in ("file", "other") if options.get(key)]
        self._written: set[Path] = set()
        self._failures: dict[str, str] = {}
        self.guards_result = bool(self.folder) and (self.folder / RESULT).exists()
        self.holds_source = self.guards_result and (self.folder / RESULT).resolve() in self._sources

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Hold the folder, or refuse before any long work one that could not take the results."""
        with ExitStack() as stack:
            stack.callback(setattr, LOG, "handlers", LOG.handlers)
            LOG.handlers = [logging.StreamHandler(sys.stdout)]
            if self.folder is not None:
                stack.enter_context(_locked(self.folder))
                self._refuse_losses()
                stack.callback(self._remove_stale)
            yield
        if self._failures:
            reasons = "; ".join(dict.fromkeys(self._failures.values()))
            raise OSError(f"could not write {joined(self._failures)}: {reasons}.")
        if self.folder is not None:
            self.print(f"\nThe results are in {self.folder}")

    def _present(self) -> list[Path]:
        """Give the files in the folder that a command of this kind may write."""
        pattern = _OF_COMPARISON if self.command == "compare" else _OF_FIT
        # Also in lower case, as some file systems take Edges.csv for edges.csv.
        names = (n if re.fullmatch(pattern, n) else n.lower() for n in os.listdir(self.folder))
        paths = {self.folder / name for name in names if re.fullmatch(pattern, name)}
        return sorted(filter(os.path.lexists, paths))

    def _refuse_losses(self) -> None:
        present, cure = self._present(), "Choose another --out"
        for path in present:
            if path.is_dir():
                raise IsADirectoryError(f"{path} is a folder. {cure}.")
            if path.resolve() in self._sources and not (path.suffix == ".nc" and self.has_rows):
                raise FileExistsError(f"the results would replace {path}. {cure}.")
        # A result's own tables and plots can always be made again from it.
        if self.command == "report" and self.holds_source:
            return
        if self.command == "report" and self.guards_result and self.has_rows:
            raise FileExistsError(f"{self.folder} belongs to another {RESULT}. {cure}.")
        if (names := joined(path.name for path in present)) and "overwrite" not in self.options:
            raise FileExistsError(f"{self.folder} holds {names}. {cure}, or pass --overwrite.")

    def _remove_stale(self) -> None:
        """Remove what is left of an earlier run, once this one has taken its place."""
        if self._written and "overwrite" in self.options:
            for path in set(self._present()) - self._written:
                if not (self.command == "report" and self.has_rows and path.suffix == ".nc"):
                    with self.attempt(path.name):
                        path.unlink()

    def call(self, function: Any, *results: Result, **more: Any) -> Any:
        """Call a summary or a plot with the user's options for it."""
        given = {name: self.options[name] for name in self.options.keys() & _ABOUT_OUTPUT}
        return function(*results, **meant_for(function, given), **more)

    def print(self, text: str) -> None:
        with self.attempt("standard output"):
            try:
                print(text, flush=True)
            except OSError as error:
                # The files are still wanted. A reader such as `head` has merely seen enough.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                if not isinstance(error, BrokenPipeError):
                    raise

    def print_head(self, title: str, table: pd.DataFrame, rest: str = "more") -> None:
        if title:
            self.print(f"\n{title}")
        if (top := self.options["top"]) and len(table):
            text = printable(table.head(top)).to_string(index=False, float_format="{:.3f}".format)
            self.print(f"\n{text}" + f"\n... and {len(table) - top} {rest}" * (len(table) > top))

    def save(self, result: Result) -> None:
        """Save the draws, or a checkpoint."""
        is_aside = self.guards_result and not self.has_ended
        path = self.folder / (UNFINISHED if is_aside else RESULT)
        self.saved = ggm.save(result, path, overwrite=True, rows=self.has_rows)
        if not is_aside:
            self._written.add(path)

    def write_result(self, result: Result) -> None:
        if self.folder is None:
            return
        with self.attempt(RESULT):
            try:
                self.save(result)
            except KeyboardInterrupt:
                self.save(result)
                raise
        # An earlier run's files stay as they are, rather than mixed with some of this one's.
        if not self._written and self._present():
            self.folder = None

    def write_report(self, result: Result) -> None:
        with self.attempt("report.html"):
            self._written.add(self.call(ggm.report, result, path=self.folder / "report.html"))

    def write_table(self, table: pd.DataFrame, name: str) -> None:
        """Write a table so that a spreadsheet takes no name or label for a formula."""
        table = table.reset_index(drop=table.index.names == [None])
        table = table.apply(lambda own: own.map(_as_text) if own.dtype.kind == "O" else own)
        text = table.rename(columns=_as_text).to_csv(index=False, lineterminator="\n")
        self.write(text, f"{name}.csv")

    def write_plot(self, plot: str, results: list[Result], suffix: str = "") -> None:
        if self.folder is None or (kind := self.options["plots"]) == "none":
            return
        import matplotlib.pyplot as plt

        plt.switch_backend("agg")
        self.call(getattr(ggm, f"plot_{plot}"), *results)
        plt.gcf().savefig(content := io.BytesIO(), format=kind, dpi=150)
        plt.close()
        self.write(content.getvalue(), f"{plot}{suffix}.{kind}")

    def write(self, content: str | bytes, name: str) -> None:
        if isinstance(content, str):
            # Excel takes UTF-8 for a legacy code page unless it has a byte-order mark.
            content = content.encode("ascii" if content.isascii() else "utf-8-sig")
        if self.folder is not None:
            with self.attempt(name):
                write_whole(self.folder / name, content)
                self._written.add(self.folder / name)

    @contextmanager
    def attempt(self, name: str) -> Iterator[None]:
        """Note a failure to write this output, and go on."""
        try:
            yield
        except OSError as error:
            self._failures[name] = error.strerror or str(error)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Make a folder, and keep other runs out of it. Leave nothing behind if it stays empty."""
    chain = [folder.absolute(), *folder.absolute().parents]
    nearest = next(filter(os.path.lexists, chain))
    if not nearest.is_dir():
        raise NotADirectoryError(f"--out must be a folder, but {nearest} is a file.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise PermissionError(f"--out cannot be written: no permission for {nearest}.")
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(path := folder / ".pymc-ggm.lock")
    try:
        lock.acquire(blocking=False)
    except Timeout:
        cure = "Wait for it, or choose another --out."
        raise FileExistsError(f"another run is writing to {folder}. {cure}") from None
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()
        lock.release()
        with suppress(OSError):
            for made in chain[: chain.index(nearest)]:
                made.rmdir()


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and re.match(r"[-=+@\t\r]", cell) else cell
