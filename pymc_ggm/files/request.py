"""Which columns the user asks for, and what stands for a missing value in each."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

from pymc_ggm.data.frames import checked_names
from pymc_ggm.data.messages import Cure, argument, listed, shown, worded
from pymc_ggm.files.advice import as_list, by_column
from pymc_ggm.files.cells import Spelling


@dataclass(frozen=True)
class Request:
    """The options of `read_table` that mean the same in every format.

    `na_values` and `levels` are keyed by column, and by None for all. `needs_row_names` is set
    where the rows will become the variables.
    """

    columns: list[str] | None
    exclude: list[str]
    labels: list[str]
    na_values: dict[str | None, list[Any]]
    keep_empty_rows: bool = False
    needs_row_names: bool = False
    levels: dict[str | None, list[Any]] = field(default_factory=dict)

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Request":
        """From the arguments as the user gives them."""
        return cls(
            None if options["columns"] is None else _as_names(options["columns"]),
            _as_names(options["exclude"]),
            _as_names(options["labels"]),
            by_column(options["na_values"]),
            options["keep_empty_rows"],
            levels=_checked_levels(options["levels"]),
        )

    def spelling(self, name: str | None = None) -> Spelling:
        """The spellings of missing, and the levels, in a column."""
        gaps = [*self.na_values.get(None, []), *self.na_values.get(name, [])]
        is_own = name is not None and name in self.levels
        return Spelling(gaps, self.levels.get(name if is_own else None, []), is_own)

    def any_spelling(self) -> Spelling:
        """Those of all columns together, for as long as the columns' names are not known."""
        return Spelling(chain(*self.na_values.values()), chain(*self.levels.values()))

    def spellings(self, names: Iterable[str]) -> list[Spelling]:
        """Those of each of the columns."""
        common, own = self.spelling(), {*self.na_values, *self.levels}
        return [self.spelling(name) if name in own else common for name in names]

    def mentions(self, name: str) -> bool:
        """Whether the user has said what to do with the column."""
        return self.columns is not None or name in (*self.exclude, *self.labels, *self.levels)

    def may_want(self, names: Collection[object]) -> bool:
        """Whether a column could be read whose name is among these."""
        asked = None if self.columns is None else [*self.columns, *self.labels]
        is_asked = asked is None or any(name in names for name in asked)
        return is_asked and not any(name in names for name in self.exclude)

    def choose(self, names: list[str], aside: Collection[str] = ()) -> list[int]:
        """The positions of the columns to read; those set `aside` only if they are asked for."""
        positions = {name: position for position, name in enumerate(names) if name}
        for option in ("columns", "exclude", "labels", "na_values", "levels"):
            given = getattr(self, option) or []
            if unknown := [name for name in given if name is not None and name not in positions]:
                wrong = str(Cure(**{option: unknown[0]}))
                if option == "labels":
                    wrong = worded(wrong, shown(unknown[0]))
                raise ValueError(f"{wrong} is not among the columns {listed(positions)}.")
        if both := [name for name in self.labels if name in self.exclude]:
            roles = worded("labels", "--group, --subject or --covariates")
            raise ValueError(
                f"{shown(both[0])} is in both {roles} and {argument('exclude')}. Choose one."
            )
        if self.columns is None:
            unwanted = {*self.exclude, *aside} - set(self.labels)
            wanted = [name for name in positions if name not in unwanted]
        else:
            unwanted = set(self.exclude)
            wanted = [name for name in self.columns if name not in unwanted]
            checked_names(wanted, argument("columns"))
            wanted += [name for name in dict.fromkeys(self.labels) if name not in wanted]
        if not set(wanted) - set(self.labels):
            raise ValueError("no column is left to read.")
        times = Counter(names)
        checked_names([name for name in wanted if times[name] > 1] * 2, "the header")
        return [positions[name] for name in wanted]


def _as_names(names: Any) -> list[str]:
    return list(map(str, as_list(names)))


def _checked_levels(levels: Any) -> dict[str | None, list[Any]]:
    given = levels.values() if isinstance(levels, Mapping) else [levels]
    if any(isinstance(each, set | frozenset) for each in given):
        raise TypeError("levels must be a list, since a set has no order.")
    checked = {name: own for name, own in by_column(levels).items() if own}
    for name, own in checked.items():
        spelling = Spelling([], own)
        if ... in own or (name is None and len(own) < 2):
            raise ValueError(
                f"{argument('levels')} must list the answers from the lowest to the highest, "
                f"got {shown(own)}."
            )
        if twice := [each for i, each in enumerate(spelling.levels) if spelling.level(each) != i]:
            raise ValueError(f"{argument('levels')} has {shown(twice[0])} twice.")
    return checked
