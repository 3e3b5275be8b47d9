"""The wording that errors and warnings about input share."""

import inspect
import reprlib
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from pymc_ggm.exceptions import DataWarning

MOST_LISTED = 8
_OWN_MODULES = ("pymc_ggm.", "contextlib")

_SHORT = reprlib.Repr()
_SHORT.maxstring = _SHORT.maxother = 80


def shown(value: Any) -> str:
    """A value as the user would type it, on one short line."""
    plain = value.item() if isinstance(value, np.generic) else value
    return " ".join(_SHORT.repr(plain).split())


def joined(phrases: Iterable[str], separator: str = ", ") -> str:
    """The first few phrases, and how many more there are."""
    phrases = list(phrases)
    rest = len(phrases) - MOST_LISTED
    return separator.join(phrases[:MOST_LISTED]) + (f" and {rest} more" if rest > 0 else "")


def listed(values: Iterable[Any]) -> str:
    """The first few values, and how many more there are."""
    return joined(map(shown, values))


def counted(number: int | np.integer, noun: str) -> str:
    """'1 row', '2 rows'."""
    return f"{number} {noun}{'' if number == 1 else 's'}"


def columns_named(names: Iterable[Any]) -> str:
    """The word 'column' or 'columns', and their names."""
    names = list(names)
    return f"column{'' if len(names) == 1 else 's'} {listed(names)}"


def warn_about_data(message: str) -> None:
    """Emit a `DataWarning` that points at the user's own call."""
    warn_at_call(message, DataWarning)


def warn_at_call(message: str, category: type[Warning]) -> None:
    """Emit a warning that points at the user's own call, however deep we are."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_OWN_MODULES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
