"""The `url` key."""

from dataclasses import dataclass
from typing import Self
from urllib.parse import urlsplit

from autotuner.core.device.address import is_loopback

SCHEME = "opc.tcp"
_USUAL_PORT = 4840


@dataclass(frozen=True)
class Address:
    host: str
    port: int
    path: str = ""

    @classmethod
    def parse(cls, url: str) -> Self:
        """`ValueError` says what is wrong. It never quotes the text, which may hold a password."""
        malformed = ValueError(f"write it like {SCHEME}://192.168.0.10:{_USUAL_PORT}")
        if "@" in url:
            raise ValueError("a login does not belong in the address: give user and password_file")
        try:
            parts = urlsplit(url.strip())
            port = _USUAL_PORT if parts.port is None else parts.port
            (parts.hostname or "").encode("idna")
        except ValueError:
            raise malformed from None
        extra = parts.query or parts.fragment or not url.strip().isprintable()
        if parts.scheme != SCHEME or not parts.hostname or not port or extra:
            raise malformed
        return cls(parts.hostname, port, parts.path)

    def __str__(self) -> str:
        return f"{SCHEME}://{self._authority}{self.path}"

    @property
    def place(self) -> str:
        """The address, without what is spoken there."""
        return f"tcp://{self._authority}"

    @property
    def is_loopback(self) -> bool:
        return is_loopback(self.host)

    @property
    def _authority(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
