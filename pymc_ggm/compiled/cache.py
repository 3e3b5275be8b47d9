"""Compiled code on disk, tied to all of the source that it came from.

numba stamps a function with its own file alone, so it misses a change in a callee, and two
processes can give one numbered file to different signatures. Here a file's name says what it holds.
"""

import ast
import hashlib
import os
import pickle
import secrets
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, NullCache
from numba.core.serialize import dumps

_ROOT = Path(__file__).parents[1]


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def _read(path: Path) -> tuple[str, frozenset[Path]]:
    """Give a file's digest and the package's files that it imports. Read once, as on import."""
    source = path.read_text(encoding="utf-8")
    modules: set[str] = set()
    for node in ast.parse(source).body:
        if isinstance(node, ast.ImportFrom):
            modules |= {str(node.module), *(f"{node.module}.{each.name}" for each in node.names)}
        elif isinstance(node, ast.Import):
            modules |= {each.name for each in node.names}
    own = [module.split(".")[1:] for module in modules if module.startswith(f"{_ROOT.name}.")]
    files = [_ROOT.joinpath(*parts).with_suffix(".py") for parts in own]
    files += [_ROOT.joinpath(*parts, "__init__.py") for parts in own]
    return _digest(source), frozenset(filter(Path.is_file, files))


@cache
def source_stamp(file: str) -> str:
    """Digest a source file together with every file of the package that it leads to."""
    seen: set[Path] = set()
    waiting = {Path(file)}
    while waiting:
        seen |= waiting
        waiting = {imported for path in waiting for imported in _read(path)[1]} - seen
    return _digest(numba.__version__, *sorted(_read(path)[0] for path in seen))


def source_key(file: str) -> int:
    """Give the stamp as a number, for PyTensor's own cache of the code that embeds our kernels."""
    return int(source_stamp(file), 16)


class _KernelFiles:
    """One file a signature, written whole or not at all. It stands in for numba's index."""

    def __init__(self, folder: str, function: str, stamp: str) -> None:
        self._folder, self._function, self._stamp = Path(folder), function, stamp

    def _path(self, key: tuple) -> Path:
        return self._folder / f"{self._function}.{self._stamp}.{_digest(key)}.nbc"

    def load(self, key: tuple) -> Any:
        try:
            saved_key, code = pickle.loads(self._path(key).read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        return code if saved_key == key else None

    def save(self, key: tuple, code: Any) -> None:
        partial = self._folder / f"{secrets.token_hex(8)}.partial"
        try:
            partial.write_bytes(dumps((key, code)))
            os.replace(partial, self._path(key))
        finally:
            partial.unlink(missing_ok=True)
        self.flush(keep=self._stamp)

    def flush(self, keep: str | None = None) -> None:
        for path in self._folder.glob(f"{self._function}.*.nbc"):
            if path.name.split(".")[-3] != keep:
                with suppress(OSError):
                    path.unlink()


@cache
def _say_nothing_is_kept() -> None:
    warnings.warn(
        "pymc-ggm cannot keep its compiled kernels, since it can write neither to its own folder "
        "nor to a cache in your home, so every process compiles them anew. Set NUMBA_CACHE_DIR "
        "to a folder that you can write to.",
        stacklevel=1,
    )


class _SourceCache(FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        # numba's own name holds the line number, so an edit would strand the old files.
        _, _, python = self._impl.filename_base.rpartition(".")
        name = f"{function.__module__.rpartition('.')[2]}.{function.__qualname__}.{python}"
        stamp = source_stamp(function.__code__.co_filename)
        self._cache_file = _KernelFiles(self.cache_path, name, stamp)

    def save_overload(self, signature: Any, code: Any) -> None:
        try:
            super().save_overload(signature, code)
        except OSError:
            _say_nothing_is_kept()


class _NoCache(NullCache):
    def save_overload(self, signature: Any, code: Any) -> None:
        _say_nothing_is_kept()


def keep_on_disk(dispatcher: Any) -> Any:
    """Let a numba function keep its compiled code, if any folder will take it."""
    if hasattr(dispatcher, "py_func"):  # Under NUMBA_DISABLE_JIT it is a plain function.
        try:
            dispatcher._cache = _SourceCache(dispatcher.py_func)
        except (RuntimeError, OSError):
            dispatcher._cache = _NoCache()
    return dispatcher
