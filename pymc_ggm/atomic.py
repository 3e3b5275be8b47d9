"""Files that are written whole or not at all."""

import errno
import os
import secrets
import shutil
from pathlib import Path


def write_whole(target: Path, content: bytes | memoryview, *, overwrite: bool = True) -> None:
    """Write to a hidden file, which takes the target's name only once it is complete.

    An older file hands on its mode, and a symbolic link is written through. A failure is an OSError
    that names the target, and leaves any older file as it was.
    """
    path = Path(os.path.realpath(target))
    partial = path.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        if path.exists() and not path.is_file():
            path.write_bytes(content)  # A device or a pipe must not be replaced.
            return
        with partial.open("xb") as file:
            if path.exists():
                shutil.copymode(path, partial)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if overwrite:
            partial.replace(path)
        else:
            _publish_if_absent(partial, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(target)) from error
    finally:
        partial.unlink(missing_ok=True)


def _publish_if_absent(partial: Path, target: Path) -> None:
    """Give the file its name, unless another process took the name during the write."""
    try:
        os.link(partial, target)
    except OSError:
        if os.path.lexists(target):
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST)) from None
        partial.replace(target)  # Some file systems have no hard links.
