"""What a result keeps of how it came about: the choices, the call and the warnings."""

import ast
import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pandas as pd

from pymc_ggm.api.model import CHOSEN, Options
from pymc_ggm.data.frames import to_pandas
from pymc_ggm.data.messages import Cure, warn_at_call

LOG = logging.getLogger("pymc_ggm")
# As PyMC does, we show our few notes unless the program has set logging up.
if LOG.level == logging.NOTSET:
    LOG.setLevel(logging.INFO)
if not LOG.hasHandlers():
    LOG.addHandler(logging.StreamHandler())

# These may name columns, or hold a value for each row.
_ROLES = {"covariates", "subject", "time", "group", "weights", "exposure"}
_WITHOUT_EFFECT = {"cores", "executor", "progressbar"}


def say_choices(options: Options, reasons: Mapping[str, str]) -> None:
    """Log, in one line, what `fit` chose and why."""
    if reasons:
        said = (f"{Cure(**{name: getattr(options, name)})} ({reasons[name]})" for name in reasons)
        LOG.info("Chose %s.", "; ".join(said))


def explicit_call(options: Options) -> str:
    """Write the call that repeats a fit, with nothing left to choose.

    The data, and any argument that is a matrix or has a value for each row, stand as variables
    of their own names.
    """
    arguments = {name: getattr(options, name) for name in CHOSEN} | options.stated()
    written = ["data"]
    for name, value in arguments.items():
        if name not in _WITHOUT_EFFECT:
            is_by_row = name in _ROLES and not _names_columns(value, options.data)
            written.append(f"{name}={name if is_by_row else _literal(value) or name}")
    return f"ggm.fit({', '.join(written)})"


def _names_columns(value: Any, data: Any) -> bool:
    labels = [value] if np.isscalar(value) else value
    if not isinstance(labels, list | tuple | set | pd.Index) or not all(map(np.isscalar, labels)):
        return False
    frame = to_pandas(data)
    return len(set(labels)) == len(labels) and set(labels) < {*frame.columns, *frame.index.names}


def _literal(value: Any) -> str | None:
    """Give text that Python reads back as this value, if there is any."""
    with np.printoptions(legacy="1.25"), suppress(ValueError, SyntaxError):
        ast.literal_eval(text := repr(list(value) if isinstance(value, pd.Index) else value))
        return text
    return None


@contextmanager
def noting_warnings(texts: list[str]) -> Iterator[None]:
    """Add the warnings of some short work to ``texts``, and then give them, unless it fails."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    for each in caught:
        if issubclass(each.category, UserWarning) and str(each.message) not in texts:
            texts.append(str(each.message))
        warn_at_call(str(each.message), each.category)
