"""Which columns the user asks for, and what stands for a missing value in each."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from pymc_ggm.data.frames import checked_names
from pymc_ggm.data.messages import listed, shown
from pymc_ggm.files.cells import Spelling


@dataclass(frozen=True)
class Request:
    """The options of `read_table` that mean the same in every format.

    `na_values` is keyed by column, and by None for all. `needs_row_names` is set where the rows
    will become the variables.
    """

    columns: list[str] | None
    exclude: list[str]
    labels: list[str]
    na_values: dict[str | None, list[Any]]
    keep_empty_rows: bool = False
    needs_row_names: bool = False

    @classmethod
    def of(
        cls, columns: Any, exclude: Any, labels: Any, na_values: Any, keep_empty_rows: bool
    ) -> "Request":
        """From the arguments as the user gives them."""
        by_column = na_values if isinstance(na_values, Mapping) else {None: na_values}
        return cls(
            None if columns is None else _as_names(columns),
            _as_names(exclude),
            _as_names(labels),
            {key if key is None else str(key): _as_list(own) for key, own in by_column.items()},
            keep_empty_rows,
        )

    def spelling(self, *names: str | None) -> Spelling:
        """The spellings of missing in the named columns."""
        return Spelling(value for name in (None, *names) for value in self.na_values.get(name, []))

    def spellings(self, names: Iterable[str]) -> list[Spelling]:
        """The spellings of missing in each of the columns."""
        common = self.spelling()
        return [self.spelling(name) if name in self.na_values else common for name in names]

    def mentions(self, name: str) -> bool:
        """Whether the user has said what to do with the column."""
        return self.columns is not None or name in self.exclude or name in self.labels

    def choose(self, names: list[str], aside: Collection[str] = ()) -> list[int]:
        """The positions of the columns to read; those set `aside` only if they are asked for."""
        positions = {name: position for position, name in enumerate(names) if name}
        options = {"columns": self.columns or [], "exclude": self.exclude, "labels": self.labels}
        for option, given in (options | {"na_values": list(filter(None, self.na_values))}).items():
            if unknown := [name for name in given if name not in positions]:
                raise ValueError(
                    f"{option}={shown(unknown[0])} is not among the columns {listed(positions)}."
                )
        if both := [name for name in self.labels if name in self.exclude]:
            raise ValueError(f"{shown(both[0])} is in both labels and exclude. Choose one.")
        if self.columns is None:
            unwanted = {*self.exclude, *aside} - set(self.labels)
            wanted = [name for name in positions if name not in unwanted]
        else:
            unwanted = set(self.exclude)
            wanted = [name for name in self.columns if name not in unwanted]
            checked_names(wanted, "columns")
            wanted += [name for name in dict.fromkeys(self.labels) if name not in wanted]
        if not set(wanted) - set(self.labels):
            raise ValueError("no column is left to read.")
        times = Counter(names)
        checked_names([name for name in wanted if times[name] > 1] * 2, "the header")
        return [positions[name] for name in wanted]


def _as_names(names: Any) -> list[str]:
    return list(map(str, _as_list(names)))


def _as_list(values: Any) -> list[Any]:
    if values is None:
        return []
    is_many = isinstance(values, Iterable) and not isinstance(values, str)
    return list(values) if is_many else [values]
