"""Where a broker is, and how to be let in. No message or repr holds the password."""

import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, Self
from urllib.parse import unquote, urlsplit

from autotuner.core.errors import UsageError
from autotuner.core.secret_file import read_secret

Version = Literal["3.1.1", "5"]
PASSWORD_VARIABLE = "AUTOTUNER_MQTT_PASSWORD"
_PORTS = {"mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True)
class Broker:
    host: str = "127.0.0.1"
    port: int = _PORTS["mqtt"]
    user: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None
    version: Version | None = None
    """None tries 5, then 3.1.1."""

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"

    @classmethod
    def at(
        cls,
        url: str,
        *,
        user: str | None = None,
        password_file: Path | None = None,
        ca: Path | None = None,
        cert: Path | None = None,
        key: Path | None = None,
        version: Version | None = None,
    ) -> Self:
        """From `mqtt://[user@]host[:port]` or `mqtts://…`. Raises `UsageError` for what cannot work."""
        secure, host, port, named = _split(url)
        if not secure and (ca or cert or key):
            raise _wrong("--mqtt: certificates need a URL that starts with mqtts://")
        user = user or named
        if password_file and not user:
            raise _wrong("--mqtt-password-file needs --mqtt-user")
        password = _read_password(password_file) if password_file else os.environ.get(PASSWORD_VARIABLE)
        return cls(host, port, user, password, _tls(ca, cert, key) if secure else None, version)


def _split(url: str) -> tuple[bool, str, int, str | None]:
    # The URL is never quoted back: a mistyped one may hold a password.
    malformed = _wrong("--mqtt: give mqtt://HOST[:PORT], or mqtts://HOST[:PORT] for TLS")
    try:
        parts = urlsplit(url if "://" in url else f"mqtt://{url}")
        port = parts.port
        (parts.hostname or "").encode("idna")
    except ValueError:
        raise malformed from None
    if parts.password is not None:
        raise _wrong(
            "--mqtt: every user of this machine could read a password in the URL: "
            f"use --mqtt-password-file or ${PASSWORD_VARIABLE}"
        )
    extra = parts.path.strip("/") or parts.query or parts.fragment
    if parts.scheme not in _PORTS or not parts.hostname or port == 0 or extra:
        raise malformed
    user = unquote(parts.username) if parts.username else None
    return parts.scheme == "mqtts", parts.hostname, port or _PORTS[parts.scheme], user


def _read_password(path: Path) -> str:
    try:
        return read_secret(path, "password")
    except ValueError as error:
        raise _wrong(str(error)) from None


def _tls(ca: Path | None, cert: Path | None, key: Path | None) -> ssl.SSLContext:
    if key and not cert:
        raise _wrong("--mqtt-key needs --mqtt-cert")
    try:
        context = ssl.create_default_context(cafile=ca)
    except OSError as error:
        raise _wrong(f"{ca}: cannot read a CA certificate in PEM: {error.strerror}") from error
    if cert:
        try:
            context.load_cert_chain(cert, key, password="")  # or OpenSSL would ask on the terminal
        except OSError as error:
            files = f"{cert}, {key}" if key else cert
            raise _wrong(
                f"{files}: cannot read a certificate and its unencrypted key in PEM: {error.strerror}"
            ) from error
    return context


def _wrong(message: str) -> UsageError:
    return UsageError("bad_call", message)
