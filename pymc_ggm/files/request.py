"""What the user asks of `read_table`, and the table that a file offers."""

from collections import Counter
from collections.abc import Collection, Mapping
from itertools import chain
from typing import Any, NamedTuple

import pandas as pd

from pymc_ggm.data.frames import checked_names
from pymc_ggm.data.messages import Cure, argument, listed, shown, worded
from pymc_ggm.files.cells import Cell, Spelling, as_cell

_ROLES = "--group, --subject or --covariates"


class Source(NamedTuple):
    """A file's table before its cells are interpreted.

    `frame` labels its columns by their position in `header`, where an empty first name marks row
    names. Text and workbooks have a `decimal` mark and are indexed by line; `gaps` are their
    lines of empty cells. The other formats may store the `meanings` of codes, and mark columns
    as `nominal`.
    """

    header: list[str]
    frame: pd.DataFrame
    decimal: str | None = None
    gaps: Collection[int] = ()
    meanings: Mapping[str, dict[Any, str]] = {}
    nominal: Collection[str] = ()


class Request(NamedTuple):
    """The options of `read_table` that say what to make of the cells.

    `na_values` and `levels` are keyed by column, and by None for all. The columns set `aside`
    are left out without the user's asking.
    """

    columns: list[str] | None
    exclude: list[str]
    labels: list[str]
    na_values: dict[str | None, list[Any]]
    levels: dict[str | None, list[Any]]
    keep_empty_rows: bool = False
    transpose: bool = False
    header: int | None = None
    decimal: str | None = None
    aside: Collection[str] = ()

    def spelling(self, name: str | None = None) -> Spelling:
        """The spellings of missing, and the levels, in a column."""
        gaps = [*self.na_values.get(None, []), *self.na_values.get(name, [])]
        is_own = name is not None and name in self.levels
        return Spelling(gaps, self.levels.get(name if is_own else None, []), is_own)

    def any_spelling(self) -> Spelling:
        """Those of all columns together, for as long as the columns' names are not known."""
        return Spelling(chain(*self.na_values.values()), chain(*self.levels.values()))

    def mentions(self, name: str) -> bool:
        """Whether it is settled what to do with the column."""
        named = (*self.exclude, *self.labels, *self.levels, *self.aside)
        return self.columns is not None or name in named

    def wants(self, names: Collection[object]) -> bool:
        """Whether a column of the file could be read whose name is among these."""
        is_open = self.columns is None or self.transpose
        is_asked = is_open or any(name in names for name in chain(self.columns or [], self.labels))
        return is_asked and not any(name in names for name in self.exclude)

    def respelt(self, names: list[str]) -> list[str]:
        """Spell the file's names as the user does, where just one differs only in its case."""
        asked = chain(self.columns or [], self.exclude, self.labels, self.na_values, self.levels)
        times = Counter(map(str.lower, names))
        own = {name.lower(): name for name in asked if name and times[name.lower()] == 1}
        return [own.get(name.lower(), name) for name in names]

    def choose(self, names: list[str], aside: Collection[str] = ()) -> dict[str, int]:
        """The columns to read, with their positions; those set `aside` only if asked for."""
        positions = {name: position for position, name in enumerate(names) if name}
        known = {None, *positions}
        for option in ("columns", "exclude", "labels", "na_values", "levels"):
            if absent := [n for n in getattr(self, option) or [] if n not in known]:
                wrong = worded(str(Cure(**{option: absent[0]})), shown(absent[0]))
                raise ValueError(f"{wrong} is not among the columns {listed(positions)}.")
        if both := [name for name in self.labels if name in self.exclude]:
            roles = f"{worded('labels', _ROLES)} and {argument('exclude')}"
            raise ValueError(f"{shown(both[0])} is in both {roles}. Choose one.")
        unwanted = {*self.exclude, *self.aside, *(aside if self.columns is None else ())}
        asked = positions if self.columns is None else self.columns
        wanted = [name for name in asked if name in self.labels or name not in unwanted]
        chosen = dict.fromkeys([*wanted, *self.labels])
        if not chosen.keys() - self.labels:
            raise ValueError("no column is left to read.")
        checked_names(self.columns or [], argument("columns"))
        checked_names((name for name in names if name in chosen), "the header")
        return {name: positions[name] for name in chosen}

    def adding(self, option: str, values: list[Any]) -> str:
        """Advice to add to `exclude`, `labels` or `na_values`, which keeps what the option has."""
        given = getattr(self, option)
        own = given if option == "na_values" else {None: given}
        every = list(dict.fromkeys([*own.get(None, []), *values]))
        value: Any = every if len(every) > 1 else every[0]
        cure = str(Cure(**{option: {**own, None: every} if any(own) else value}))
        return worded(cure, _ROLES) if option == "labels" else cure


def cells_of(column: pd.Series) -> list[Cell]:
    """A column's values as cells, which are empty where it has none."""
    return ["" if gap else as_cell(cell) for cell, gap in zip(column, column.isna(), strict=True)]
