"""What is asked of sockets beyond what asyncio does."""

import ctypes
import gc
import os
import socket
import stat
import struct
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

_DESCRIPTORS = Path("/dev/fd")
_NO_LINGER = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)


def own_sockets() -> Iterator[socket.socket]:
    """Lends each socket of this process in turn. Any of them may be closed."""
    if sys.platform == "linux":
        for entry in list(_DESCRIPTORS.iterdir()) if _DESCRIPTORS.is_dir() else []:  # as in a bare chroot
            with suppress(OSError):
                if stat.S_ISSOCK(os.fstat(int(entry.name)).st_mode):
                    # Said to be non-blocking, or a default time-out of the program would change the owner's mode.
                    link = socket.socket(
                        type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK, fileno=int(entry.name)
                    )
                    try:
                        yield link
                    finally:
                        link.detach()
    else:  # Windows has no list of them, and macOS no such way to borrow one
        yield from (each for each in gc.get_referrers(socket.socket) if isinstance(each, socket.socket))


def drop_unsent_on_close(link: socket.socket) -> None:
    link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)


def reserve(holder: socket.socket, address: Any) -> tuple[str, int]:
    """Binds a new socket, and gives the host and the port for a server to listen on.

    Only Linux lets the socket keep the port until then. Elsewhere it is closed.
    """
    if sys.platform != "win32":  # where this would take a port from the server that has it
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(address)
    host, port = holder.getsockname()[:2]
    if sys.platform != "linux":
        holder.close()
    return host, port


def cause(error: OSError) -> str:
    """The system's own words, which asyncio and `create_server` replace or add to."""
    if not error.errno:
        return str(error)
    if sys.platform == "win32":
        return ctypes.FormatError(error.winerror or error.errno).rstrip(".")
    else:  # noqa: RET505
        return os.strerror(error.errno)


def send_datagram(address: str, data: bytes) -> None:
    """To a Unix socket, without waiting. Windows has none that takes it."""
    if sys.platform != "win32":
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            sender.sendto(data, address)
