"""The data frames and matrices in a file of R, and the classes of their columns."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import zip_longest
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from pymc_ggm.data.messages import Cure
from pymc_ggm.files.text import choose_part

_EXPORT = "In R, save the data frame alone, with saveRDS or write.csv."
# The seconds in each part of a period, as lubridate counts them.
_SECONDS = {"minute": 60, "hour": 3600, "day": 86_400, "month": 2_629_800, "year": 31_557_600}


def load_r(rdata: ModuleType, content: bytes, encoding: str | None, sheet: Any) -> pd.DataFrame:
    """Convert the chosen table alone, since a fitted model beside it may not convert."""
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": _frame,
        "haven_labelled": _labelled,
        "Date": lambda days, _: pd.to_datetime(_column(days), unit="D"),
        "POSIXct": _timestamps,
        "POSIXlt": lambda *_: "<POSIXlt>",
        "Period": lambda s, parts: s + sum(parts[unit] * n for unit, n in _SECONDS.items()),
        "integer64": _long_integers,
        "ts": lambda values, _: values,
    }
    extension = ".rda" if content.startswith(b"RD") else ".rds"
    with _failures_explained():
        parsed = rdata.parser.parse_data(content, extension=extension)
        # R declares ASCII where it knows no better.
        declared = re.sub("(?i).*(ansi|ascii|unknown).*", "", parsed.extra.encoding or "")
        converter = rdata.conversion.SimpleConverter
        convert = converter(classes, default_encoding=encoding or declared or "utf8").convert
        found = [dict(_tables(parsed.object, "", convert, depth)) for depth in (0, 1)]
    if not (tables := found[0] or found[1]):
        raise ValueError(f"the R file holds no data frame or matrix. {_EXPORT}")
    node = tables[choose_part(tables, tables, sheet, "objects")]
    with _failures_explained():
        if isinstance(table := convert(node), pd.DataFrame):
            return table
        rows, names = map(table.indexes.get, table.dims) if hasattr(table, "dims") else (None, None)
        # zoo keeps its times in an attribute, and xts keeps them there as bare seconds.
        if index := _tagged(node.attributes, convert).get("index"):
            about = convert(index.attributes) if index.attributes else {}
            is_bare = "xts" in convert(node.attributes)["class"] and "class" not in about
            rows = _timestamps(convert(index), about) if is_bare else convert(index)
    names = [f"V{i + 1}" for i in range(table.shape[1])] if names is None else names
    return pd.DataFrame(_column(table), rows, names).rename_axis(index=None)


@contextmanager
def _failures_explained() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # A class such as a tibble's only adds to the one that is read in its place.
            warnings.filterwarnings("ignore", "Missing constructor|Unknown encoding", UserWarning)
            warnings.filterwarnings("error", "Exception while decoding", UserWarning)
            yield
    except UserWarning:
        raise ValueError(f"the R file needs {Cure(encoding=...)} for its text.") from None
    except Exception as error:  # rdata reports damage by whatever fails first.
        is_foreign = isinstance(error, NotImplementedError) or "RObjectType" in str(error)
        cause = "holds what rdata cannot read, such as a model" if is_foreign else "is damaged"
        raise ValueError(f"the R file {cause} ({error}). {_EXPORT}") from None


def _tagged(node: Any, convert: Callable) -> dict[str, Any]:
    """The members of a workspace, or an object's attributes, not yet converted."""
    members = {}
    while node is not None and node.info.type.name == "LIST":
        name, (member, node) = convert(node.tag), node.value
        members[name] = member
    return members


def _tables(node: Any, name: str, convert: Callable, depth: int) -> Iterator[tuple[str, Any]]:
    """The tables in an object, named as R would reach them. `depth` counts the models to open."""
    about = _tagged(node.attributes, convert)
    classes, names, shape = (
        list(convert(about[key])) if key in about else [] for key in ("class", "names", "dim")
    )
    members = _tagged(node, convert)
    if "data.frame" in classes or (len(shape) == 2 and "table" not in classes):
        yield name, node
    elif node.info.type.name == "VEC" and (depth := depth - bool(classes)) >= 0:
        for i, (own, member) in enumerate(zip_longest(names, node.value), start=1):
            members[f"{name}${own}".lstrip("$") if own else f"{name}[[{i}]]"] = member
    for own, member in members.items():
        yield from _tables(member, own, convert, depth)


def _timestamps(seconds: Any, attributes: Mapping[str, Any]) -> pd.DatetimeIndex:
    """Without a zone of their own, R shows them in that of the machine."""
    zone = str(attributes.get("tzone", [""])[0]) or "tzlocal()"
    return pd.to_datetime(_column(seconds), unit="s", utc=True).tz_convert(zone)


def _column(values: Any) -> Any:
    if isinstance(values, pd.Series):
        return values.array
    values = values.values if hasattr(values, "coords") else values
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "bif":
        return values
    # R's NA is a signalling NaN, on which NumPy would warn at each step.
    plain = np.asarray(values)
    return np.where(np.ma.getmaskarray(values) | np.isnan(plain), np.nan, plain)


def _long_integers(values: Any, _: Mapping[str, Any]) -> Any:
    """R keeps their bits in floats, and the least of them means NA."""
    integers = np.asarray(values, float).view(np.int64)
    return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)


def _labelled(values: Any, attributes: Mapping[str, Any]) -> pd.Series:
    """A column that haven read from SPSS or Stata, without the codes that it declares missing."""
    column = pd.Series(_column(values))
    column = column.mask(column.isin(attributes.get("na_values", [])))
    if "na_range" in attributes:
        column = column.mask(column.between(*attributes["na_range"]))
    if hasattr(labels := attributes.get("labels", ()), "to_series"):
        column.attrs = {code: str(label) for label, code in labels.to_series().items()}
    return column


def _flat(values: Any) -> Any:
    """scale() leaves a matrix of one column. A wider one is named, and can be left out."""
    if isinstance(values, dict) or getattr(values, "shape", ())[1:] not in [(), (1,)]:
        return "<a table of its own>"
    return np.ravel(values) if getattr(values, "ndim", 1) == 2 else values


def _frame(columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> pd.DataFrame:
    names = list(map(str, attributes.get("names", [])))
    # A name that occurs twice stays so, to be refused as in any other file.
    frame = pd.DataFrame({name: _flat(_column(columns[name])) for name in names})[names]
    if not np.ma.is_masked(rows := attributes["row.names"]):
        frame.index = pd.Index(rows)
    labelled = (name for name in names if isinstance(columns[name], pd.Series))
    frame.attrs["meanings"] = {name: columns[name].attrs for name in labelled}
    return frame
