"""The wording that errors and warnings about input share."""

import inspect
import reprlib
import shlex
import warnings
from collections import UserDict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, SupportsIndex

from pymc_ggm.exceptions import DataWarning

MOST_LISTED = 8
PROGRAM = "pymc-ggm"
_IN_SHELL = ContextVar("in_shell", default=False)
_SHORT = reprlib.Repr()
_SHORT.maxstring = _SHORT.maxother = 80


def shown(value: Any) -> str:
    """A value as the user would type it, on one short line."""
    return " ".join(_SHORT.repr(_plain(value)).split())


def joined(phrases: Iterable[str], separator: str = ", ") -> str:
    """The first few phrases, and how many more there are."""
    phrases = list(phrases)
    rest = len(phrases) - MOST_LISTED
    return separator.join(phrases[:MOST_LISTED]) + (f" and {rest} more" if rest > 0 else "")


def listed(values: Iterable[Any]) -> str:
    """The first few values, and how many more there are."""
    return joined(map(shown, values))


def counted(number: SupportsIndex, noun: str) -> str:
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
    while frame and frame.f_globals.get("__name__", "").startswith(("pymc_ggm.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def shell_terms() -> Iterator[None]:
    """Write every message that is made meanwhile for a user of the command line."""
    token = _IN_SHELL.set(True)
    try:
        yield
    finally:
        _IN_SHELL.reset(token)


def worded(python: str, shell: str) -> str:
    """Choose between two wordings of advice that is not an argument, such as a call to make."""
    return shell if _IN_SHELL.get() else python


def argument(name: str) -> str:
    """Name an argument as its user knows it: ``max_effort``, or ``--max-effort``. Phrases stay."""
    return worded(name, f"--{name.replace('_', '-')}") if name.isidentifier() else name


class Cure(UserDict[str, Any]):
    """Arguments to pass, which a message shows in its reader's terms.

    ``f"Pass {Cure(missing='drop')}."`` reads ``missing='drop'`` in Python and ``--missing=drop``
    on the command line. The value ``...`` is one that the user must choose.
    """

    def __setitem__(self, name: str, value: Any) -> None:
        self.data[name] = _plain(value)

    def __or__(self, other: Any) -> "Cure":  # type: ignore[override]
        """Give both cures as one. Lists for one argument are joined; otherwise this one holds."""
        merged = Cure(self)
        for name, value in other.items():
            own = merged.setdefault(name, value)
            if isinstance(own, list) and isinstance(value, list):
                merged[name] = own + [each for each in value if each not in own]
        return merged

    __ior__ = __or__

    def __str__(self) -> str:
        if _IN_SHELL.get():
            return " ".join(_as_flag(name, value) for name, value in self.items())
        values = {name: "" if value is ... else repr(value) for name, value in self.items()}
        return ", ".join(map("=".join, values.items())).replace("Ellipsis]", "...]")


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {_plain(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_plain(each) for each in value]
    # NumPy is not imported, since the command line reads this file before it parses its options.
    is_scalar = type(value).__module__ == "numpy" and hasattr(value, "item") and not value.ndim
    return value.item() if is_scalar else value


def _as_flag(name: str, value: Any) -> str:
    if isinstance(value, bool) or value is ...:
        return argument(name if value else f"no_{name}")
    if isinstance(value, dict | list | tuple):
        return " ".join([argument(name), *map(shlex.quote, _words(value))])
    return f"{argument(name)}={shlex.quote(str(value))}"


def _words(value: Any) -> list[str]:
    if isinstance(value, dict):
        return [w if key is None else f"{key}={w}" for key in value for w in _words(value[key])]
    if isinstance(value, list | tuple):
        return [word for each in value for word in _words(each)]
    return ["..." if value is ... else str(value)]
