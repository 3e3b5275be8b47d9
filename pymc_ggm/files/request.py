"""What the user asks of `read_table`, and the table that a file offers."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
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
        """Whether a column could be read whose name is among these."""
        is_asked = self.columns is None or any(n in names for n in self.columns + self.labels)
        return is_asked and not any(name in names for name in (*self.exclude, *self.aside))

    def choose(self, names: list[str], aside: Collection[str] = ()) -> list[int]:
        """The positions of the columns to read; those set `aside` only if they are asked for."""
        positions = {name: position for position, name in enumerate(names) if name}
        for option in ("columns", "exclude", "labels", "na_values", "levels"):
            for name in getattr(self, option) or []:
                if name is not None and name not in positions:
                    wrong = worded(str(Cure(**{option: name})), shown(name))
                    raise ValueError(f"{wrong} is not among the columns {listed(positions)}.")
        if both := [name for name in self.labels if name in self.exclude]:
            roles = f"{worded('labels', _ROLES)} and {argument('exclude')}"
            raise ValueError(f"{shown(both[0])} is in both {roles}. Choose one.")
        unwanted = {*self.exclude, *self.aside, *(aside if self.columns is None else ())}
        asked = positions if self.columns is None else self.columns
        wanted = [name for name in asked if name not in unwanted or name in self.labels]
        checked_names(wanted, argument("columns"))
        wanted += [name for name in dict.fromkeys(self.labels) if name not in wanted]
        if not set(wanted) - set(self.labels):
            raise ValueError("no column is left to read.")
        times = Counter(names)
        checked_names([name for name in wanted if times[name] > 1] * 2, "the header")
        return [positions[name] for name in wanted]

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


def as_list(values: Any) -> list[Any]:
    """An option that takes one value or several."""
    is_many = isinstance(values, Iterable) and not isinstance(values, str)
    return list(values) if is_many else [values] * (values is not None)


def by_column(values: Any) -> dict[str | None, list[Any]]:
    """An option that takes values for all columns, under None, or for each."""
    given = values if isinstance(values, Mapping) else {None: values}
    return {key if key is None else str(key): as_list(own) for key, own in given.items()}


def checked_levels(levels: Any) -> dict[str | None, list[Any]]:
    """The levels by column, each in an order and only once."""
    given = levels.values() if isinstance(levels, Mapping) else [levels]
    if any(isinstance(each, set | frozenset) for each in given):
        raise TypeError("levels must be a list, since a set has no order.")
    checked = {name: own for name, own in by_column(levels).items() if own}
    for name, own in checked.items():
        spelling = Spelling((), own)
        if ... in own or (name is None and len(own) < 2):
            rule = "must list the answers from the lowest to the highest"
            raise ValueError(f"{argument('levels')} {rule}, got {shown(own)}.")
        if twice := [each for i, each in enumerate(spelling.levels) if spelling.level(each) != i]:
            raise ValueError(f"{argument('levels')} has {shown(twice[0])} twice.")
    return checked
