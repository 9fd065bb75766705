"""Where the live page listens, and the token that its commands need."""

import ipaddress
import os
import re
import secrets
import socket
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self
from urllib.parse import quote

from autotuner.core.errors import UsageError
from autotuner.core.secret_file import read_secret

HOST, PORT = "127.0.0.1", 8710
TOKEN_VARIABLE = "AUTOTUNER_WEB_TOKEN"
_SHORTEST, _LONGEST = 16, 256  # characters: too many to guess over a network, and few enough for a header


@dataclass(frozen=True)
class Site:
    host: str
    port: int
    token: str = field(repr=False)
    made_up: bool
    """Whether the token is new, so that the user has to be told it."""

    @classmethod
    def at(cls, host: str = HOST, port: int = PORT, token_file: Path | None = None) -> Self:
        if not host.strip():  # which would mean every interface
            raise UsageError("bad_call", "--web-host: give an address, or 0.0.0.0 for all")
        token = _given_token(token_file)
        return cls(host.strip("[]"), port, token or secrets.token_urlsafe(_SHORTEST), token is None)

    @property
    def url(self) -> str:
        """A new token stands after the #, which browsers send to nobody."""
        address = _address(self.host)
        host = socket.gethostname() if address and address.is_unspecified else self.host
        host = f"[{host}]" if ":" in host else host
        return f"http://{host}:{self.port}/" + f"#token={quote(self.token)}" * self.made_up

    @property
    def on_loopback(self) -> bool:
        address = _address(self.host)
        return address.is_loopback if address else self.host == "localhost"

    def is_called(self, host: str) -> bool:
        """Any other name could be another site's, which its owner has pointed at this computer."""
        own = socket.gethostname().lower()
        return bool(_address(host)) or host.lower() in ("localhost", self.host.lower(), own, f"{own}.local")


def _address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def _given_token(file: Path | None) -> str | None:
    try:
        token = read_secret(file, "token") if file else os.environ.get(TOKEN_VARIABLE, "")
    except ValueError as error:
        raise UsageError("bad_call", str(error)) from None
    if token and not re.fullmatch(f"[!-~]{{{_SHORTEST},{_LONGEST}}}", token.strip()):
        rule = f"a token has {_SHORTEST} to {_LONGEST} letters, digits or signs of ASCII, and no space"
        raise UsageError("bad_call", f"{file or '$' + TOKEN_VARIABLE}: {rule}")
    return token.strip() or None
