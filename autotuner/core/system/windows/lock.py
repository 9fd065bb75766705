"""The lock on Windows: a named mutex that exists. Nobody waits on it, so it belongs to no thread."""

import errno
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from autotuner.core.system.windows import calls

assert sys.platform == "win32"

_ALL_SESSIONS = "Global\\"
_SYNCHRONIZE = 0x100000  # the least right to ask for
_NOT_FOUND, _ANOTHER_USERS, _EXISTS = 2, 5, 183  # ERROR_FILE_NOT_FOUND, _ACCESS_DENIED and _ALREADY_EXISTS


@contextmanager
def held(key: str) -> Iterator[None]:
    handle, error = calls.CreateMutex(None, False, _ALL_SESSIONS + key), calls.failure()
    with ExitStack() as stack:
        if handle:
            stack.callback(calls.CloseHandle, handle)
        if error.winerror in (_EXISTS, _ANOTHER_USERS):
            raise OSError(errno.EADDRINUSE, "another has it")
        if not handle:
            raise error
        yield


def is_held(key: str) -> bool:
    if handle := calls.OpenMutex(_SYNCHRONIZE, False, _ALL_SESSIONS + key):
        calls.CloseHandle(handle)
        return True
    return calls.failure().winerror != _NOT_FOUND


def holder(key: str) -> int | None:
    """Windows does not tell."""
    return None
