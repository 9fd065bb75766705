"""The lock on macOS: `flock` on an empty file. One that a killed process leaves behind is not locked."""

import errno
import fcntl
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

assert sys.platform != "win32"

_FOLDER = Path("/tmp")  # $TMPDIR is one user's
_READING = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK  # anyone may have put anything there
_FOR_ALL = 0o444


@contextmanager
def held(key: str) -> Iterator[None]:
    path = _FOLDER / key
    while (descriptor := _locked(path)) is None:
        pass
    try:
        yield
    finally:
        with suppress(OSError):  # another user's stays
            path.unlink()
        os.close(descriptor)


def is_held(key: str) -> bool:
    try:
        descriptor = os.open(_FOLDER / key, _READING)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)  # two who ask do not see each other
        finally:
            os.close(descriptor)
    except OSError as error:
        return not isinstance(error, FileNotFoundError)
    return False


def holder(key: str) -> int | None:
    """`flock` does not tell."""
    return None


def _locked(path: Path) -> int | None:
    """None if the last holder removed the file just as we opened it."""
    try:
        descriptor = os.open(path, _READING | os.O_CREAT | os.O_EXCL, _FOR_ALL)
        os.fchmod(descriptor, _FOR_ALL)  # whatever the umask
    except FileExistsError:
        try:
            descriptor = os.open(path, _READING)
        except FileNotFoundError:
            return None
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.lstat()):
                return os.dup(descriptor)
        return None
    except BlockingIOError:
        raise OSError(errno.EADDRINUSE, "another has it") from None
    finally:
        os.close(descriptor)
