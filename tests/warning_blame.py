"""Fail a test for a warning that our code causes, and only report those among other libraries.

A library may come to warn of a call of ours that is sound today. That fails a test only under
``pytest --strict-warnings``, which one lane of CI passes, so it never fails a user's run.
"""

import inspect
import warnings
from itertools import takewhile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# Not the root itself, since the virtual environments lie there too.
OUR_FOLDERS = [ROOT / name for name in ("pymc_ggm", "tests", "benchmarks", "docs", "tools")]
# These concern the way that code is written. All others concern the values that it is given.
ABOUT_CODE = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, SyntaxWarning)


def raise_our_warnings(is_strict):
    """Last until the enclosing `catch_warnings` ends, as pytest's does after each test."""
    report = warnings.showwarning

    def show(message, category, filename, lineno, file=None, line=None):
        stack = _stack(inspect.currentframe().f_back)
        is_judged = is_strict or category.__module__.startswith("pymc_ggm")
        if is_judged and is_our_doing(category, filename, lineno, stack):
            raise message
        report(message, category, filename, lineno, file, line)

    warnings.showwarning = show


def is_our_doing(category, filename, lineno, stack):
    """Judge by the line that the warning points at, and by the calls, innermost first."""
    foreign = list(takewhile(lambda frame: not _is_ours(frame.f_code.co_filename), stack))
    if _is_ours(filename) or not foreign or category.__module__.startswith("pymc_ggm"):
        return True
    if any(frame.f_code.co_name == "<module>" for frame in foreign):
        return False  # A library that is being imported has had nothing from us yet.
    issuer = foreign[0]
    blamed = [f for f in foreign if (f.f_code.co_filename, f.f_lineno) == (filename, lineno)]
    if issubclass(category, ABOUT_CODE):
        # A function that points at its own call of `warn` means whoever called it.
        return blamed == foreign == [issuer] and "warn" in issuer.f_code.co_names
    # The values are ours, unless one library says that another passed them.
    return not blamed or _library(blamed[0]) == _library(issuer)


def _stack(frame):
    frames = []
    while frame is not None:
        if _library(frame) not in ("warnings", "_py_warnings"):
            frames.append(frame)
        frame = frame.f_back
    return frames


def _library(frame):
    return frame.f_globals.get("__name__", "").partition(".")[0]


def _is_ours(filename):
    return any(map(Path(filename).resolve().is_relative_to, OUR_FOLDERS))
