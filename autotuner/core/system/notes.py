"""A note that is cheap to rewrite, outlasts a killed process, and is gone once a power cut has made it stale.

Linux has a folder in memory for that. Elsewhere it is a temporary file that is never synced, and that says when
the computer started.
"""

import os
import struct
import sys
import tempfile
import time
from pathlib import Path

from autotuner.core.system.power import time_asleep

_MEMORY = Path("/dev/shm")
_START = struct.Struct("<d")
_SAME_START = 10.0  # seconds: more than the clock is corrected by, and less than from one start to the next

if sys.platform == "win32":
    _CACHED = os.O_BINARY | os.O_SHORT_LIVED
else:
    _CACHED = 0


class Note:
    """Every call may raise `OSError`."""

    def __init__(self, name: str) -> None:
        self._name, self._in_memory = name, sys.platform == "linux"
        self._descriptor: int | None = None

    def write(self, data: bytes) -> None:
        """Over the last, which must be no longer."""
        if self._descriptor is None:
            self.remove()
            self._descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | _CACHED, 0o600)
        os.lseek(self._descriptor, 0, os.SEEK_SET)
        os.write(self._descriptor, data if self._in_memory else _START.pack(_started()) + data)

    def read(self) -> bytes:
        data = self._path.read_bytes()
        if self._in_memory:
            return data
        if len(data) < _START.size or not abs(_START.unpack_from(data)[0] - _started()) < _SAME_START:
            raise FileNotFoundError(f"{self._path} is from before this computer started")
        return data[_START.size :]

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def remove(self) -> None:
        self._path.unlink(missing_ok=True)

    @property
    def _path(self) -> Path:
        return (_MEMORY if self._in_memory else Path(tempfile.gettempdir())) / self._name


def _started() -> float:
    return time.time() - time.monotonic() - time_asleep()
