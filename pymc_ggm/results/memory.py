"""Refusing, before any work is done, what would not fit in memory."""

import os
from contextlib import suppress
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_BYTES = 8 * 10**9


def available_memory() -> int:
    """Give the bytes of memory of this machine, or of the container if that has less."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf.
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits, default=_ASSUMED_BYTES)


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise MemoryError if ``what`` would take more than half of the memory."""
    available = available_memory()
    if n_bytes > available / 2:
        raise MemoryError(
            f"{what} would take {n_bytes / 1e9:,.1f} GB, more than half of the "
            f"{available / 1e9:,.1f} GB of memory here. {remedy}"
        )
