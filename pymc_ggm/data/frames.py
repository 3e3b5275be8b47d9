"""Turn any rectangular container into a labelled frame of floats, and labels into codes."""

import os
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_ggm.data import messages
from pymc_ggm.data.messages import Cure, joined, listed, shown, warn_about_data, worded

MAX_NODES = 2000
_DATE = re.compile(r"\s*(\d{4}([-/.]\d\d?){2}|\d\d?([-/.]\d\d?[-/.]|.[A-Z][a-z]{2}.)\d{2,4})\b")

Names = tuple[Hashable, ...]
Levels = tuple[Hashable, ...]


def to_pandas(data: Any, name: str = "data") -> pd.DataFrame:
    """Any supported container as a pandas frame, unchecked and not always a copy."""
    if isinstance(data, pd.DataFrame):
        return data
    # Containers are told by their methods, so that a library the user lacks is never imported.
    if hasattr(type(data), "collect_schema"):
        # Column by column, because polars' own `to_pandas` needs pyarrow.
        return pd.DataFrame({each.name: _from_polars(each) for each in data.lazy().collect()})
    if hasattr(type(data), "data_vars"):
        if len(variables := list(data.data_vars.values())) == 1:
            return to_pandas(variables[0], name)
        if len({each.dims for each in variables}) == 1 and variables[0].ndim == 1:
            return data.reset_coords(drop=True).to_dataframe()
        raise ValueError(
            f"{name} is a Dataset, so its variables must all lie along one dimension; got "
            f"{joined(f'{each.name} {each.dims}' for each in variables) or 'no variable'}."
        )
    for method in ("to_pandas", "compute", "toarray"):  # Of xarray and Arrow; Dask; SciPy.
        if hasattr(type(data), method) and len(data.shape) == 2:
            return to_pandas(getattr(data, method)(), name)
    if isinstance(data, Mapping):
        shapes = {label: np.shape(column) for label, column in data.items()}
        if len(set(shapes.values())) > 1 or any(len(shape) != 1 for shape in shapes.values()):
            got = joined(f"{shown(label)}: {shape}" for label, shape in shapes.items())
            raise ValueError(f"{name} must map names to columns of one length, got shapes {got}.")
        return pd.DataFrame(dict(data))
    if isinstance(data, list | tuple):
        return _from_rows(data, name)
    if not hasattr(data, "__array__"):
        advice = " Use read_table on a file." * isinstance(data, str | os.PathLike)
        expected = "a table of rows by variables (an array or a data frame)"
        raise TypeError(f"{name} must be {expected}, got {shown(data)}.{advice}")
    if (array := np.asanyarray(data)).ndim != (2 if array.dtype.names is None else 1):
        expected = "two-dimensional, rows by at least 2 variables"
        raise ValueError(f"{name} must be {expected}, got shape {array.shape}.")
    return pd.DataFrame(array, copy=False)


def _from_polars(column: Any) -> Any:
    # A float would merge long IDs.
    is_long = column.dtype.is_integer() and (column.cast(float).abs() >= 2**53).any()
    if column.dtype.is_numeric() and not is_long:
        return column.cast(float).to_numpy()
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    return pd.Series(column.to_list(), dtype=object)


def _from_rows(rows: Any, name: str) -> pd.DataFrame:
    if rows and all(isinstance(row, Mapping | pd.Series) for row in rows):
        return pd.DataFrame([dict(row) for row in rows])
    lengths = [len(row) if hasattr(row, "__len__") else 1 for row in rows]
    if odd := [row for row, length in enumerate(lengths) if length != lengths[0]]:
        found = f"row 0 has {lengths[0]} values and row {odd[0]} has {lengths[odd[0]]}"
        raise ValueError(f"{name} has rows of different lengths: {found}.")
    # As objects, or one text cell would turn every number into text.
    frame = to_pandas(np.array(rows, dtype=object), name).infer_objects()
    return frame.set_axis(getattr(rows[0], "_fields", frame.columns), axis=1)


def as_frame(
    data: Any, name: str = "data", levels: Mapping[Hashable, Levels] | None = None
) -> pd.DataFrame:
    """Give `data` as a frame of finite floats and NaN, or say which column prevents it.

    `levels` maps columns, by name, to the categories whose codes they are to take.
    """
    frame, levels, faults = to_pandas(data, name), levels or {}, []
    if frame.shape[1] > MAX_NODES:
        raise ValueError(
            f"{name} has {frame.shape[1]} columns, past the limit of {MAX_NODES} variables. Rows "
            "are observations and columns are variables: transpose it, or select fewer columns. "
            f"From a file, {Cure(transpose=True)} and {Cure(columns=...)} do that."
        )
    frame = frame.set_axis(list(checked_names(frame.columns, name)), axis=1)
    for label, kind in frame.dtypes.items():
        if isinstance(kind, np.dtype) and kind.kind in "biuf" and label not in levels:
            continue
        if known := levels.get(label) or _answers(frame[label]):
            frame[label] = codes(frame[label], known, f"{name}, in column {shown(label)},")
        elif fault := _why_not_numeric(frame[label]):
            faults.append(f"column {shown(label)} {fault}")
        else:
            frame[label] = frame[label].to_numpy(float, na_value=np.nan)
    if faults:
        raise ValueError(
            f"{name} must hold numbers only, but {joined(faults, '; ')}. Drop or convert such "
            "columns, or move row labels to the index."
        )
    frame = frame.astype(float)
    if len(infinite := np.argwhere(np.isinf(frame.to_numpy()))):
        where = messages.columns_named(frame.columns[np.unique(infinite[:, 1])])
        first = f"{frame.iat[*infinite[0]]} at row position {infinite[0, 0]}"
        raise ValueError(f"{name} has infinite values in {where} (first: {first}). Gaps are NaN.")
    return frame


def _why_not_numeric(column: pd.Series) -> str | None:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "is categorical"
    numeric = Real | Decimal | np.bool_
    cells = [] if column.dtype.kind in "iuf" else column.dropna()
    # NumPy counts its durations among the integers.
    strangers = [c for c in cells if not isinstance(c, numeric) or isinstance(c, np.timedelta64)]
    if not strangers:
        return None
    # Among numbers stored as text, the cell to show is the one that made them so.
    example = next((value for value in strangers if not _spells_a_number(value)), strangers[0])
    kind = "text" if isinstance(example, str | bytes) else f"{type(example).__name__} values"
    return f"holds {kind} ({shown(example)})"


def coded_nodes(frame: pd.DataFrame) -> tuple[pd.DataFrame, dict[int, Levels]]:
    """Give the nodes as floats, and by position the categories of those that hold their codes."""
    names, levels, unordered = checked_names(frame.columns, "data"), {}, []
    for position in np.flatnonzero([kind.kind not in "iuf" for kind in frame.dtypes]).tolist():
        column, where = frame.iloc[:, position], f"column {shown(names[position])}"
        if holds_dates(column):
            raise ValueError(
                f"data must hold numbers only, but {where} holds dates or times "
                f"({column.dropna().iloc[:1].to_string(index=False)}). Pass "
                f"{Cure(time=names[position])}, which also puts the rows in their order."
            )
        n_numbers = sum(map(_spells_a_number, seen := _categories(column)))
        if is_ordered(column):
            levels[position] = tuple(column.cat.categories.tolist())
        elif answers := _answers(column):
            levels[position] = answers
        # A number beside a word is a variable with a stray cell, not a pair of categories.
        elif len(seen) == 2 and n_numbers != 1:
            levels[position] = tuple(seen)
            warn_about_data(
                f"data has two categories without an order in {where}: {shown(seen[0])} counts as "
                f"0 and {shown(seen[1])} as 1, which sets the signs of its edges."
            )
        elif len(seen) > 2 and not n_numbers:
            unordered.append(f"{where} ({listed(seen)})")
    if unordered:
        stating = worded("pd.Categorical(column, categories, ordered=True)", "--levels")
        pivot = " If it names each row's item, the table is in long format: pivot it."
        raise ValueError(
            f"data has categories without an order in {joined(unordered, '; ')}. Such a column "
            f"cannot be a node: adjust for it with {Cure(covariates=...)}, fit a network for each "
            f"category with {Cure(group=...)}, or drop it. If the categories do have an order, "
            f"state it with {stating}. Row labels belong in the index." + pivot * (len(names) <= 4)
        )
    return as_frame(frame, "data", {names[k]: own for k, own in levels.items()}), levels


def checked_names(labels: Iterable[Any], name: str) -> Names:
    """Distinct labels that are all integers or all text, as a netCDF coordinate must be."""
    labels = list(labels)
    are_integers = all(type(plain_label(label)) is int for label in labels)
    names = tuple(map(int if are_integers else label_text, labels))
    refuse_unstorable(names, name)
    if repeated := [label for label, times in Counter(names).items() if times > 1]:
        raise ValueError(f"{name} has duplicate names: {listed(repeated)}. Give each its own name.")
    return names


def label_text(label: Any) -> str:
    """A label as text, with the levels of a hierarchical one joined by underscores."""
    levels = label if isinstance(label, tuple) else [label]
    return "_".join(filter(None, map(str, levels)))


def plain_label(label: object) -> Hashable:
    """Give a label in a type that a saved result can hold. An integer past 64 bits becomes text."""
    label = label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label
    fits = isinstance(label, str | float) or (isinstance(label, int) and abs(label) < 2**63)
    return label if fits else str(label)


def refuse_unstorable(labels: Iterable[Hashable], name: str) -> None:
    """Raise an error for text that a netCDF file cannot hold."""
    if found := [each for each in labels if re.search("[\0\ud800-\udfff]", str(each))]:
        raise ValueError(
            f"{name} has labels with a NUL character or a broken encoding, which a saved result "
            f"could not hold: {listed(found)}. Rename them."
        )


def codes(column: pd.Series, levels: Levels, place: str, gap: float = np.nan) -> np.ndarray:
    """Each cell's position among `levels`, or `gap`. `place` names the column in an error."""
    positions, values = pd.factorize(column)
    known = {plain_label(level): code for code, level in enumerate(levels)}
    answers = {answer(level): code for level, code in known.items() if answer(level) is not None}
    found = [known.get(plain_label(value), answers.get(answer(value))) for value in values]
    if strangers := [value for value, code in zip(values, found, strict=True) if code is None]:
        raise ValueError(f"{place} has {listed(strangers)}, which is not among {listed(levels)}.")
    return np.array([*found, gap])[positions]


def answer(value: object) -> int | None:
    """1 for yes or true, 0 for no or false, in any case; None for all else."""
    return {"false": 0, "no": 0, "true": 1, "yes": 1}.get(str(value).strip().lower())


def is_ordered(column: pd.Series) -> bool:
    """Whether the column declares the order of its categories."""
    return isinstance(column.dtype, pd.CategoricalDtype) and bool(column.dtype.ordered)


def holds_dates(column: pd.Series | pd.Index) -> bool:
    """Whether a column holds dates or durations, as such or as text."""
    if column.dtype.kind in "Mm" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    kind = pd.api.types.infer_dtype(first := list(column.dropna().to_numpy()[:20]))
    is_text = kind == "string" and all(map(_DATE.match, first))
    return is_text or kind.startswith(("date", "time"))


def _categories(column: pd.Series) -> list[Hashable]:
    """The categories that occur in a categorical or text column; none for any other."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories().cat.categories.tolist()
    is_words = pd.api.types.infer_dtype(column) in ("string", "boolean")
    return sorted(column.dropna().unique().tolist(), key=str) if is_words else []


def _answers(column: pd.Series) -> Levels | None:
    """The column's own spellings of no and yes, if it holds nothing else."""
    spelt = {answer(value): value for value in _categories(column)}
    if not spelt or None in spelt:
        return None
    is_text = any(isinstance(value, str) for value in spelt.values())
    return (spelt.get(0, "no"), spelt.get(1, "yes")) if is_text else (False, True)


def _spells_a_number(value: object) -> bool:
    return isinstance(value, str) and pd.notna(pd.to_numeric(value, errors="coerce"))
