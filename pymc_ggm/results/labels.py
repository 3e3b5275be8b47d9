"""The user's column names, in forms that pandas and netCDF can each hold."""

import json
from collections.abc import Hashable, Sequence
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd


def name_index(names: Sequence[Hashable], title: str | None = None) -> pd.Index:
    """Make an index of names, in which a tuple stays one label and 1 never becomes 1.0."""
    mixed = len({type(name) for name in names}) > 1
    return pd.Index(list(names), dtype=object if mixed else None, name=title, tupleize_cols=False)


def coordinate(names: Sequence[Hashable]) -> np.ndarray:
    """Give names that are all integers, all floats or all text as they are, and others as text."""
    plain = [_encode(name) for name in names]
    if {type(name) for name in plain} in ({int}, {float}):
        numbers = np.array(plain)
        if numbers.dtype != object:
            return numbers
    text = [str(name) for name in names]
    return np.array(text if len(set(text)) == len(text) else [repr(name) for name in names])


def names_to_text(names: Sequence[Hashable]) -> str:
    """Write names as JSON that keeps their types."""
    return json.dumps([_encode(name) for name in names])


def names_from_text(text: str) -> tuple[Hashable, ...]:
    """Read what `names_to_text` wrote."""
    return tuple(_decode(item) for item in json.loads(text))


def _encode(name: Any) -> Any:
    if isinstance(name, datetime | np.datetime64):
        return {"timestamp": pd.Timestamp(name).isoformat()}
    if isinstance(name, np.generic):
        name = name.item()
    if isinstance(name, tuple):
        return [_encode(part) for part in name]
    return name if name is None or isinstance(name, str | int | float) else str(name)


def _decode(item: Any) -> Hashable:
    if isinstance(item, dict):
        return pd.Timestamp(item["timestamp"])
    return tuple(_decode(part) for part in item) if isinstance(item, list) else item
