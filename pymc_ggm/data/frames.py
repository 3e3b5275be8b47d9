"""Turn any rectangular container of numbers into a labelled array of floats."""

import os
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_ggm.data import design, messages
from pymc_ggm.data.design import Levels, answer_levels, distinct_values, spells_a_number
from pymc_ggm.data.messages import Cure, joined, listed, shown, warn_about_data, worded
from pymc_ggm.data.times import holds_dates

MAX_NODES = 2000

Names = tuple[Hashable, ...]


class Coded(NamedTuple):
    """A C-ordered copy of the user's numbers, with NaN for missing cells.

    `levels` holds, by position, the categories of the columns whose values are codes.
    """

    values: np.ndarray
    names: Names
    levels: dict[int, Levels]


def as_frame(
    data: Any, name: str = "data", levels: Mapping[Hashable, Levels] | None = None
) -> pd.DataFrame:
    """Copy `data` into a frame of finite floats and NaN, or say which column prevents it.

    `levels` maps columns, by name, to the categories whose codes they are to take.
    """
    frame = to_pandas(data, name)
    names = checked_columns(frame, name)
    values = numbers(frame, names, name, levels)
    refuse_infinity(values, names, name)
    return pd.DataFrame(values, index=frame.index, columns=list(names), copy=False)


def coded_values(frame: pd.DataFrame, name: str = "data") -> Coded:
    """Copy the numbers out of a frame, with its categories coded in their order."""
    names = checked_columns(frame, name)
    levels, unordered = {}, []
    for position, kind in enumerate(frame.dtypes):
        if kind.kind in "iuf":
            continue
        column = frame.iloc[:, position]
        if holds_dates(column):
            raise ValueError(
                f"{name} must hold numbers only, but column {shown(names[position])} holds dates "
                f"or times ({column.dropna().iloc[:1].to_string(index=False)}). Pass "
                f"{Cure(time=names[position])}, which also puts the rows in their order."
            )
        if found := design.find_levels(column):
            levels[position] = found
            if not design.is_ordered(column) and not answer_levels(column):
                warn_about_data(
                    f"{name} has two categories without an order in column "
                    f"{shown(names[position])}: {shown(found[0])} counts as 0 and "
                    f"{shown(found[1])} as 1, which sets the signs of its edges."
                )
        elif len(seen := distinct_values(column)) > 2 and not any(map(spells_a_number, seen)):
            unordered.append(f"column {shown(names[position])} ({listed(seen)})")
    if unordered:
        stating = worded("pd.Categorical(column, categories, ordered=True)", "--levels")
        pivot = (
            " If each row holds one answer and that column says to which item, the table is in "
            "long format: pivot it, so that each item is a column"
            + worded(", with data.pivot(index=..., columns=..., values=...).", ".")
        )
        raise ValueError(
            f"{name} has categories without an order in {joined(unordered, '; ')}. Such a column "
            f"cannot be a node: adjust for it with {Cure(covariates=...)}, fit a network for each "
            f"category with {Cure(group=...)}, or drop it. If the categories do have an order, "
            f"state it with {stating}. Row labels belong in the index." + pivot * (len(names) <= 4)
        )
    by_name = {names[position]: found for position, found in levels.items()}
    raw = numbers(frame, names, name, by_name)
    refuse_infinity(raw, names, name)
    return Coded(raw, names, levels)


def numbers(
    frame: pd.DataFrame, names: Names, name: str, levels: Mapping[Hashable, Levels] | None = None
) -> np.ndarray:
    """Copy the numbers out of a frame whose columns are `names`. Infinite cells are let through."""
    is_plain = all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in frame.dtypes)
    if is_plain and not levels:
        return np.array(frame.to_numpy(), dtype=float, order="C")

    values, faults = np.full(frame.shape, np.nan), []
    for position, (label, (_, column)) in enumerate(zip(names, frame.items(), strict=True)):
        if known := (levels or {}).get(label) or answer_levels(column):
            values[:, position] = design.codes(column, known, f"{name}, in column {shown(label)},")
        elif fault := _why_not_numeric(column):
            faults.append(f"column {shown(label)} {fault}")
        else:
            seen = column.notna().to_numpy()
            values[seen, position] = column[seen].to_numpy(dtype=float)
    if faults:
        raise ValueError(
            f"{name} must hold numbers only, but {joined(faults, '; ')}. Drop or convert such "
            "columns, or move row labels to the index."
        )
    return values


def checked_columns(frame: pd.DataFrame, name: str) -> Names:
    """Give the names of a frame's columns, unless they are too many."""
    if frame.shape[1] > MAX_NODES:
        raise ValueError(
            f"{name} has {frame.shape[1]} columns, past the limit of {MAX_NODES} variables. Rows "
            "are observations and columns are variables: transpose it, or select fewer columns. "
            f"From a file, {Cure(transpose=True)} and {Cure(columns=...)} do that."
        )
    return checked_names(frame.columns, name)


def checked_names(labels: Iterable[Any], name: str) -> Names:
    """Distinct labels that are all integers or all text, as a netCDF coordinate must be."""
    labels = list(labels)
    are_integers = all(type(design.plain_label(label)) is int for label in labels)
    names = tuple(map(int if are_integers else label_text, labels))
    design.refuse_unstorable(names, name)
    if repeated := [label for label, times in Counter(names).items() if times > 1]:
        raise ValueError(f"{name} has duplicate names: {listed(repeated)}. Give each its own name.")
    return names


def label_text(label: Any) -> str:
    """A label as text, with the levels of a hierarchical one joined by underscores."""
    if isinstance(label, tuple):
        return "_".join(str(level) for level in label if level != "")
    return str(label)


def refuse_infinity(values: np.ndarray, names: Names, name: str) -> None:
    """Raise an error that names every column with an infinite cell."""
    infinite = np.isinf(values)
    if infinite.any():
        row, column = np.argwhere(infinite)[0]
        where = messages.columns_named(names[i] for i in np.flatnonzero(infinite.any(axis=0)))
        raise ValueError(
            f"{name} has infinite values in {where} (first: "
            f"{values[row, column]} at row position {row}). Use NaN for a missing cell."
        )


def to_pandas(data: Any, name: str = "data") -> pd.DataFrame:
    """Any supported container as a pandas frame, unchecked and not always a copy."""
    if isinstance(data, pd.DataFrame):
        return data
    # By module name, so that a library the user does not have is never imported.
    libraries = {kind.__module__.partition(".")[0] for kind in type(data).__mro__}
    if "polars" in libraries and hasattr(data, "collect_schema"):
        # Column by column, because its `to_pandas` needs pyarrow.
        return pd.DataFrame({each.name: _from_polars(each) for each in data.lazy().collect()})
    if "xarray" in libraries and hasattr(data, "to_pandas"):
        return _from_xarray(data, name)
    if "pyarrow" in libraries and hasattr(data, "column_names"):
        return data.to_pandas()
    if "dask" in libraries:
        return to_pandas(data.compute(), name)
    if "scipy" in libraries and hasattr(data, "toarray"):
        return _from_array(data.toarray(), name)
    if isinstance(data, Mapping):
        return _from_columns(data, name)
    if isinstance(data, list | tuple):
        return _from_rows(data, name)
    if hasattr(data, "__array__"):
        return _from_array(np.asanyarray(data), name)
    advice = " Use read_table on a file." * isinstance(data, str | os.PathLike)
    expected = "a table of rows by variables (an array or a data frame)"
    raise TypeError(f"{name} must be {expected}, got {shown(data)}.{advice}")


def _from_polars(column: Any) -> Any:
    # A float would merge long IDs.
    is_long = column.dtype.is_integer() and (column.cast(float).abs() >= 2**53).any()
    if column.dtype.is_numeric() and not is_long:
        return column.cast(float).to_numpy()
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    return pd.Series(column.to_list(), dtype=object)


def _from_xarray(data: Any, name: str) -> pd.DataFrame:
    if hasattr(data, "data_vars"):
        variables = list(data.data_vars.values())
        if len(variables) == 1:
            return _from_xarray(variables[0], name)
        if len({each.dims for each in variables}) == 1 and variables[0].ndim == 1:
            return data.reset_coords(drop=True).to_dataframe()
        raise ValueError(
            f"{name} is a Dataset, so its variables must all lie along one dimension; got "
            f"{joined(f'{each.name} {each.dims}' for each in variables) or 'no variable'}."
        )
    return data.to_pandas() if data.ndim == 2 else _from_array(data.values, name)


def _from_columns(columns: Mapping[Any, Any], name: str) -> pd.DataFrame:
    shapes = {label: np.shape(column) for label, column in columns.items()}
    if len(set(shapes.values())) > 1 or any(len(shape) != 1 for shape in shapes.values()):
        raise ValueError(
            f"{name} must map names to columns of one length, got the shapes "
            f"{joined(f'{shown(label)}: {shape}' for label, shape in shapes.items())}."
        )
    return pd.DataFrame(dict(columns))


def _from_rows(rows: Any, name: str) -> pd.DataFrame:
    if rows and all(isinstance(row, Mapping | pd.Series) for row in rows):
        return pd.DataFrame([dict(row) for row in rows])
    lengths = [len(row) if hasattr(row, "__len__") else 1 for row in rows]
    for position, length in enumerate(lengths):
        if length != lengths[0]:
            raise ValueError(
                f"{name} has rows of different lengths: row 0 has {lengths[0]} values and row "
                f"{position} has {length}."
            )
    # As objects, or one text cell would turn every number into text.
    frame = _from_array(np.array(rows, dtype=object), name).infer_objects()
    return frame.set_axis(getattr(rows[0], "_fields", frame.columns), axis=1)


def _from_array(array: np.ndarray, name: str) -> pd.DataFrame:
    if array.ndim != (2 if array.dtype.names is None else 1):
        expected = "two-dimensional, rows by at least 2 variables"
        raise ValueError(f"{name} must be {expected}, got shape {array.shape}.")
    return pd.DataFrame(array, copy=False)


def _why_not_numeric(column: pd.Series) -> str | None:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "is categorical"
    if column.dtype.kind in "biuf":
        return None
    # NumPy counts its durations among the integers.
    cells, numeric = column.dropna(), Real | Decimal | np.bool_
    strangers = [c for c in cells if not isinstance(c, numeric) or isinstance(c, np.timedelta64)]
    if not strangers:
        return None
    # Among numbers stored as text, the cell to show is the one that made them so.
    example = next((value for value in strangers if not spells_a_number(value)), strangers[0])
    if isinstance(example, str | bytes):
        return f"holds text ({shown(example)})"
    return f"holds {type(example).__name__} values ({shown(example)})"
