"""Getting a file onto the disk, and past others who have it open. Every call blocks, and may raise `OSError`."""

import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

if sys.platform == "win32":
    from autotuner.core.system.windows import calls

    _REPLACE_AND_SYNC = 1 | 8  # MOVEFILE_REPLACE_EXISTING and MOVEFILE_WRITE_THROUGH

    def _replace(draft: Path, path: Path) -> None:
        if not calls.MoveFileEx(str(draft), str(path), _REPLACE_AND_SYNC):
            raise calls.failure()
else:
    import fcntl

    _replace = os.replace

_T = TypeVar("_T")
_PATIENCE = 2.0  # seconds: a virus scanner has a small file for far less
_PAUSE = 0.01


def sync(descriptor: int) -> None:
    if sys.platform == "darwin":
        with suppress(OSError):  # not every file system can; `fsync` there stops at the drive's cache
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def sync_folder(folder: Path) -> None:
    """Windows cannot. There `replace` syncs, and a file that was removed just before a power cut may come back."""
    if sys.platform != "win32":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            sync(descriptor)
        finally:
            os.close(descriptor)


def replace(draft: Path, path: Path) -> None:
    _once_free(lambda: _replace(draft, path))


def remove(path: Path) -> None:
    _once_free(path.unlink)


def read(path: Path) -> bytes:
    return _once_free(path.read_bytes)


def _once_free(call: Callable[[], _T]) -> _T:
    """Windows refuses to replace or remove a file that anyone has open, and to open one while that is done."""
    deadline = time.monotonic() + _PATIENCE
    while sys.platform == "win32" and time.monotonic() < deadline:
        with suppress(PermissionError):
            return call()
        time.sleep(_PAUSE)
    return call()
