"""Keeping the secrets of a `[driver]` or `[sensor.driver]` section out of all that is stored, reported or published.

Any key of a plug-in may be a secret, whatever it is called, so only keys that are known to be harmless are kept.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self, TypeVar
from urllib.parse import quote, unquote

from pydantic import BaseModel, Secret, SecretBytes, SecretStr

HIDDEN = "(hidden)"
_OUR_KINDS = ("sim", "modbus", "opcua", "serial", "tclab", "firmata")
_UNLOCKING = "setup"  # commands for a serial instrument, which may hold its access code
_HARMLESS = re.compile(r"kind|host|port|address|url|baud|parity|timeout|channel|device_id|scale|offset")
_SECRET_NAME = re.compile(
    r"pass|pwd|secret|token|key|auth|cred|login|psk|communit|code|cookie|cert|pin\b", re.I
)
_LOGIN = re.compile(r"(?<=://)[^/\s]*@")
_QUERY = re.compile(r"(?<=[?&;])([\w.-]+)=([^&;#\s]+)")
_SHORTEST = 3  # characters; a shorter value would be found in any sentence
_SHORTEST_UNNAMED = 8  # for a key of a plug-in that does not sound secret, and may hold a word such as "auto"
_Model = TypeVar("_Model", bound=BaseModel)


def without_secrets(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A rig's sections as plain data, fit to be stored and shown."""
    shown = _with_driver_shown(settings)
    if isinstance(sensor := settings.get("sensor"), Mapping):
        shown["sensor"] = _with_driver_shown(sensor)
    return shown


def _with_driver_shown(table: Mapping[str, Any]) -> dict[str, Any]:
    driver = table.get("driver")
    if not isinstance(driver, Mapping):
        return dict(table)
    return {**table, "driver": {key: _shown(driver.get("kind"), key, value) for key, value in driver.items()}}


def _shown(kind: object, key: str, value: object) -> object:
    if kind in _OUR_KINDS:
        return [{"send": HIDDEN} for _ in value] if key == _UNLOCKING and isinstance(value, list) else value
    if value is None or isinstance(value, bool):
        return value
    if not _HARMLESS.fullmatch(key) or not isinstance(value, str | int | float):
        return HIDDEN
    return _QUERY.sub(rf"\1={HIDDEN}", _LOGIN.sub("", value)) if isinstance(value, str) else value


@dataclass(frozen=True)
class Secrets:
    """The values that a driver's own messages may quote."""

    values: tuple[str, ...]

    @classmethod
    def of(cls, section: object) -> Self:
        """`section` is the driver's settings, or its table as the file has it."""
        keys = dict(section) if isinstance(section, Mapping | BaseModel) else {}
        ours = keys.get("kind") in _OUR_KINDS
        values = {text for key, value in keys.items() for text in _secrets_in(str(key), value, ours=ours)}
        forms = {
            form
            for text in values
            for form in (text, repr(text)[1:-1], quote(text, safe="", errors="replace"))
        }
        return cls(tuple(sorted((form for form in forms if len(form) >= _SHORTEST), key=len, reverse=True)))

    def out_of_text(self, text: str) -> str:
        for value in self.values:
            text = text.replace(value, HIDDEN)
        return text

    def out_of_address(self, address: str) -> str:
        """Its host or port stays, so that the device is still known by it."""
        return _QUERY.sub(lambda pair: f"{pair[1]}={self.out_of_text(pair[2])}", _LOGIN.sub("", address))

    def out_of(self, told: _Model) -> _Model:
        """For anything with a `message`."""
        return told.model_copy(update={"message": self.out_of_text(dict(told)["message"])})


def _secrets_in(key: str, value: object, *, ours: bool, named: bool = False) -> Iterator[str]:
    named = named or (not ours and bool(_SECRET_NAME.search(key)))
    if isinstance(value, SecretStr | SecretBytes | Secret):
        value, named = value.get_secret_value(), True
    if isinstance(value, Mapping | BaseModel):
        for inner, each in dict(value).items():
            yield from _secrets_in(str(inner), each, ours=ours, named=named)
    elif isinstance(value, list | tuple):
        for each in value:
            yield from _secrets_in(key, each, ours=ours, named=named)
    elif value is not None and not isinstance(value, bool):
        text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        unknown = not ours and isinstance(value, str) and not _HARMLESS.fullmatch(key)
        if (
            named
            or (unknown and len(text) >= _SHORTEST_UNNAMED)
            or (key == "send" and _SECRET_NAME.search(text))
        ):
            yield text
        for login in _LOGIN.findall(text):
            password = login[:-1].partition(":")[2] or login[:-1]
            yield from (password, unquote(password))
        yield from (each for name, each in _QUERY.findall(text) if _SECRET_NAME.search(name))
