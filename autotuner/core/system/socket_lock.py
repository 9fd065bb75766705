"""The lock on Linux: a bound abstract socket, which needs no folder that all users and sandboxed services share."""

import socket
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

assert sys.platform == "linux"

_CREDENTIALS = struct.Struct("3i")  # the ids of a process, its user and its group


@contextmanager
def held(key: str) -> Iterator[None]:
    with socket.socket(socket.AF_UNIX) as lock:
        lock.bind(f"\0{key}")
        lock.listen()  # only so that others can learn who holds it
        yield


def is_held(key: str) -> bool:
    try:
        with _asking(key):  # not by taking it, or two who ask at once would see each other
            return True
    except OSError as error:
        return not isinstance(error, ConnectionRefusedError)


def holder(key: str) -> int | None:
    with suppress(OSError), _asking(key) as asker:
        credentials = asker.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        return int(_CREDENTIALS.unpack(credentials)[0]) or None
    return None


@contextmanager
def _asking(key: str) -> Iterator[socket.socket]:
    with socket.socket(socket.AF_UNIX) as asker:
        asker.setblocking(False)
        asker.connect(f"\0{key}")
        yield asker
