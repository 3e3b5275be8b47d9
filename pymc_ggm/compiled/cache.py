"""Ties numba's cache of a function to all of the package's source that the function can reach.

numba stamps a function with its own file alone, so it would miss a change in a callee.
"""

import ast
import hashlib
import pickle
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching

_ROOT = Path(__file__).parents[1]


@cache
def _read(path: Path) -> tuple[str, frozenset[Path]]:
    """Give a file's source and the package's files that it imports. Read once, as on import."""
    source = path.read_text(encoding="utf-8")
    modules = [
        name.split(".")
        for node in ast.parse(source).body
        if isinstance(node, ast.ImportFrom)
        for name in (str(node.module), *(f"{node.module}.{each.name}" for each in node.names))
    ]
    files = (_ROOT.parent.joinpath(*parts).with_suffix(".py") for parts in modules)
    return source, frozenset(path for path in files if _ROOT in path.parents and path.is_file())


@cache
def source_key(file: str) -> int:
    """Digest a source file together with every file of the package that its imports lead to.

    PyTensor takes the same key for its own cache of the code that embeds our kernels.
    """
    seen: set[Path] = set()
    waiting = {Path(file)}
    while waiting:
        seen |= waiting
        waiting = {imported for path in waiting for imported in _read(path)[1]} - seen
    sources = [numba.__version__, *sorted(_read(path)[0] for path in seen)]
    return int(hashlib.sha256("".join(sources).encode()).hexdigest()[:16], 16)


class _BySource:
    """Puts the key in the names of a function's files, so that installations can share a folder."""

    _py_file: str

    def get_disambiguator(self) -> str:
        return f"{source_key(self._py_file):x}"

    @classmethod
    def get_suitable_cache_subpath(cls, py_file: str) -> str:
        return _ROOT.name


class InCacheDir(_BySource, caching.UserProvidedCacheLocator):
    """In ``NUMBA_CACHE_DIR``, if that is set."""


class InPackage(_BySource, caching.InTreeCacheLocator):
    """In the package's ``__pycache__`` folders, if they can be written."""


class InHome(_BySource, caching.UserWideCacheLocator):
    """In the user's own cache."""


_LOCATORS = ",".join(f"{__name__}.{each.__name__}" for each in (InCacheDir, InPackage, InHome))


class _CheckedFiles(caching.IndexDataCacheFile):
    """Takes a damaged file for a missing one, where numba would run whatever is left of it."""

    def _dump(self, content: Any) -> bytes:
        return (pickled := super()._dump(content)) + hashlib.sha256(pickled).digest()

    def _load_data(self, name: str) -> Any:
        content = Path(self._data_path(name)).read_bytes()
        is_intact = hashlib.sha256(content[:-32]).digest() == content[-32:]
        return pickle.loads(content) if is_intact else None

    def _load_index(self) -> dict:
        with suppress(Exception):  # A damaged pickle can raise anything.
            return super()._load_index()
        return {}

    def save(self, key: Any, kernel: Any) -> None:
        # A rebuilt index may name another signature's file, so each file has its own key.
        super().save(key, (key, kernel))

    def load(self, key: Any) -> Any:
        found = super().load(key)
        return found[1] if found and found[0] == key else None


class _Cache(caching.FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self._cache_path, self._impl.filename_base, stamp)

    def save_overload(self, signature: Any, kernel: Any) -> None:
        with suppress(OSError):  # On a full disk, the next process compiles again.
            super().save_overload(signature, kernel)


def keep_on_disk(dispatcher: Any) -> Any:
    """Do what ``cache=True`` does, with our locators. Other code keeps numba's setting."""
    setting, numba.config.CACHE_LOCATOR_CLASSES = numba.config.CACHE_LOCATOR_CLASSES, _LOCATORS
    try:
        if not numba.config.DISABLE_JIT:
            dispatcher._cache = _Cache(dispatcher.py_func)
    except RuntimeError:
        warnings.warn(
            "pymc-ggm cannot keep its compiled kernels for the next process. Set NUMBA_CACHE_DIR "
            "to a folder that you can write to.",
            stacklevel=1,
        )
    finally:
        numba.config.CACHE_LOCATOR_CLASSES = setting
    return dispatcher
