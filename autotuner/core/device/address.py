"""Knowing a device again under another spelling of its address or port."""

import ipaddress
import socket
from contextlib import suppress
from urllib.parse import urlsplit

from autotuner.core.system import ports


def spellings(claim: str) -> list[str]:
    """What a driver's claim, a place and then `#` and a detail, really is. It may block, as `aliases` does."""
    place, _, detail = claim.partition("#")
    return [f"{name}#{detail}" for name in aliases(place)]


def same_actuator(claim: str, other: str) -> bool:
    if claim == other or claim.partition("#")[2] != other.partition("#")[2]:
        return claim == other
    return bool(set(spellings(claim)) & set(spellings(other)))


def aliases(place: str) -> list[str]:
    """What a serial port's path or a tcp://host:port really is. Places that share an entry are the same.

    A host name is looked up, which may block.
    """
    if not place.startswith("tcp://"):
        return [ports.identity(place)]
    parts = urlsplit(place)
    hosts = {str(parts.hostname)}
    with suppress(OSError):  # then the name alone stands for it, and the driver will report the failure
        hosts |= {str(entry[4][0]) for entry in socket.getaddrinfo(parts.hostname, None)}
    return sorted({f"tcp://{_plain(host)}:{parts.port}" for host in hosts})


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _plain(host: str) -> str:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host
    address = getattr(address, "ipv4_mapped", None) or address
    return "127.0.0.1" if address.is_unspecified or str(address) == "::1" else str(address)
