"""Refusing, before any work is done, what would not fit in memory."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Give the limits on this process's control groups and on all above them.

    Slurm and systemd set theirs part of the way down, and psutil reads none of them.
    """
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            mount = root / "sys/fs/cgroup" / controllers
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            own = PurePosixPath(path.lstrip("/"))
            for folder in (own, *own.parents):
                with suppress(OSError, ValueError):  # No limit reads "max".
                    yield int((mount / folder / name).read_text())


def available_memory(root: Path = Path("/")) -> int:
    """Give the bytes of memory of this machine, or the limit on this process if that is less."""
    limits = [psutil.virtual_memory().total, *_cgroup_limits(root)]
    if hasattr(psutil, "RLIMIT_AS"):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Raise MemoryError if ``what`` would take more than half of the memory."""
    available = available_memory()
    if n_bytes > available / 2:
        raise MemoryError(
            f"{what} would take {n_bytes / 1e9:,.1f} GB, more than half of the "
            f"{available / 1e9:,.1f} GB of memory here. {remedy}"
        )
