"""Two things that pymodbus's TCP client does not offer: why it could not connect, and an abortive close.

After a cable is cut, the system goes on resending what a closed socket held. A write from before the cut could
then reach the device after the safe value. The client does not give its socket, so we find it among our own.
"""

import asyncio
import socket
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from autotuner.core.system import sockets


class Connected(NamedTuple):
    descriptor: int
    near: object
    """Our end's address, which tells the socket from a later one with the same descriptor."""
    port: int
    """The far end's."""


def connected_to(port: int) -> set[Connected]:
    """This process's sockets whose far end has that port."""
    return {connected for connected, _ in _connections() if connected.port == port}


def drop_unsent_on_close(links: set[Connected]) -> None:
    for connected, link in _connections():
        if connected in links:
            with suppress(OSError):
                sockets.drop_unsent_on_close(link)


def _connections() -> Iterator[tuple[Connected, socket.socket]]:
    for link in sockets.own_sockets():
        with suppress(OSError):
            if link.family in (socket.AF_INET, socket.AF_INET6):
                yield Connected(link.fileno(), link.getsockname(), link.getpeername()[1]), link


async def why_unreachable(host: str, port: int, timeout: float, deadline: float) -> str:
    """Finds out by trying once more, in what is left until the event loop's `deadline`."""
    try:
        async with asyncio.timeout_at(deadline):
            transport, _ = await asyncio.get_running_loop().create_connection(asyncio.Protocol, host, port)
    except TimeoutError:
        return f"no answer within {timeout:.3g} s; check the address, the cable and any firewall"
    except socket.gaierror:
        return "the host name is unknown"
    except OSError as error:
        # With several addresses for one name, asyncio joins their errors into text.
        if isinstance(error, ConnectionRefusedError) or (
            "Connect call failed" in str(error) and not error.errno
        ):
            return "the connection was refused; check the port, and that the device's Modbus server is on"
        return sockets.cause(error).lower()
    transport.abort()
    return "the device was not ready at the first attempt"
