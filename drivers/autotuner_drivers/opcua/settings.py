"""The `[driver]` section of an OPC UA rig."""

import re
from collections.abc import Mapping
from itertools import combinations
from pathlib import PurePosixPath, PureWindowsPath
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from autotuner.core.section import Duration
from autotuner_drivers.opcua.address import Address
from autotuner_drivers.opcua.data_types import DataType
from autotuner_drivers.opcua.node import Node
from autotuner_drivers.plc.settings import GainPlaces, HeartbeatPlace, ModePlace, PlcSettings, StatusPlace

PASSWORD_VARIABLE = "AUTOTUNER_OPCUA_PASSWORD"
_FINGERPRINT = re.compile(r"sha256:([0-9a-f]{64})")
_ONLY_WITH_SECURITY = ("server_certificate", "certificate", "private_key")


class MeasuredNode(Node):
    """The sensor or a further signal."""

    max_age: Duration | None = None
    """It is stale once neither its value nor its source timestamp has moved for this long."""


class ContinuousNode(Node):
    """The set-point."""

    def misfit(self, kind: DataType) -> str | None:
        return "a Boolean cannot carry a sine" if kind.name == "bool" else super().misfit(kind)


class ActuatorNode(ContinuousNode):
    """The actuator, which the tuner writes in manual."""

    def misfit(self, kind: DataType) -> str | None:
        if kind.is_whole and kind.name != "bool" and not self.type:
            return (
                f'its type is {kind}: add type = "{kind.name}" and any scale, so that the limits in [actuator] '
                "are known to fit before a run"
            )
        return super().misfit(kind)


class ModeNode(ModePlace, Node):
    """Says whether the device's controller has let go of the actuator."""

    def misfit(self, kind: DataType) -> str | None:
        if kind.name != "bool" and None in (self.manual_value, self.auto_value):
            return f"its type is {kind}, so it needs manual_value and auto_value"
        for key, value in (("manual_value", self.manual), ("auto_value", self.auto)):
            if not self.holds(value, kind):
                return f"{key} ({value:g}) is no value that its {kind} can hold exactly"
        return super().misfit(kind)


class StatusNode(StatusPlace, Node):
    """Shows the mode, where `manual` only commands it. Any other value is the device's own control."""

    def misfit(self, kind: DataType) -> str | None:
        if kind.name != "bool" and self.bit is None and self.manual_value is None:
            return f"its type is {kind}, so it needs manual_value, or the bit that shows the mode"
        if not self.holds(self.manual, kind):
            return f"manual_value ({self.manual:g}) is no value that it can show exactly"
        return super().misfit(kind)


class HeartbeatNode(HeartbeatPlace, Node):
    """Changes for as long as the tuner holds the device: a number counts, and a Boolean toggles."""


class GainNodes(GainPlaces[Node]):
    """The nodes of the device's own PID: those of its form, the last of which a PI lacks."""

    noun = "node"


class OpcUaSettings(PlcSettings[Node]):
    """An OPC UA server and the nodes of one loop."""

    url: str
    """Such as opc.tcp://192.168.0.10:4840."""
    connect_timeout: Duration = 5.0
    """How long to wait for each step of connecting, in which a PLC does slow arithmetic."""
    security: Literal["sign-and-encrypt", "sign", "none"] = "sign-and-encrypt"
    server_certificate: str | None = None
    """The one that is trusted: its fingerprint as `autotuner check` shows it, or its file."""
    certificate: str | None = None
    """The file of the tuner's own; by default one is made in the state folder."""
    private_key: str | None = None
    """The file of that certificate's key."""
    user: Annotated[str, Field(min_length=1)] | None = None
    """By default the tuner is anonymous."""
    password_file: str | None = None
    """Its first line is the password; by default that is $AUTOTUNER_OPCUA_PASSWORD."""
    password_in_clear: Annotated[bool, Field(strict=True)] = False
    """True allows a login whose password others on the network can get."""
    sensor: MeasuredNode | None = None
    """Needed unless the sensor has a driver of its own."""
    actuator: ActuatorNode | None = None
    """Needed unless this is the sensor's own driver."""
    manual: ModeNode | None = None
    manual_status: StatusNode | None = None
    heartbeat: HeartbeatNode | None = None
    setpoint: ContinuousNode | None = None
    gains: GainNodes | None = None
    signals: Mapping[str, MeasuredNode] = Field(default_factory=dict)
    """Further signals by name, for `[interlocks]`."""

    @model_validator(mode="before")
    @classmethod
    def _no_password(cls, section: object) -> object:
        if isinstance(section, Mapping) and "password" in section:
            raise ValueError(
                f"a password does not belong in a rig file: give password_file, or set ${PASSWORD_VARIABLE}"
            )
        return section

    @field_validator("url")
    @classmethod
    def _parses(cls, url: str) -> str:
        Address.parse(url)
        return url

    @field_validator("certificate", "private_key", "password_file")
    @classmethod
    def _a_file(cls, path: str | None) -> str | None:
        if path is not None and not _is_whole_path(path):
            raise ValueError("give the file's whole path, or one that starts with ~/")
        return path

    @field_validator("server_certificate")
    @classmethod
    def _a_fingerprint_or_a_file(cls, text: str | None) -> str | None:
        if text is not None and not (_fingerprint(text) or _is_whole_path(text)):
            raise ValueError(
                "give sha256: and the 64 digits that `autotuner check` shows without this key, or the whole path "
                "of the certificate's file"
            )
        return text

    @model_validator(mode="after")
    def _secure(self) -> Self:
        if self.security == "none":
            for key in _ONLY_WITH_SECURITY:
                if getattr(self, key):
                    raise ValueError(f'{key} is of no use with security = "none": leave one of them out')
            if self.user and not self.password_in_clear:
                raise ValueError(
                    'with security = "none" others on the network can get the password of user: leave security '
                    "out, or allow that with password_in_clear = true"
                )
        if bool(self.certificate) != bool(self.private_key):
            raise ValueError("certificate and private_key go together")
        if self.password_file and not self.user:
            raise ValueError("password_file needs user")
        return self

    @model_validator(mode="after")
    def _written_apart(self) -> Self:
        for key, node in self.written.items():
            if node.bit is not None:
                raise ValueError(f"{key}: a bit of an integer can only be read: map a Boolean")
        if clash := self.clash({key: str(node) for key, node in self.places.items()}):
            raise ValueError(" and ".join(clash) + f" are the same node, {self.places[clash[0]]}")
        return self

    def clash(self, names: Mapping[str, object]) -> tuple[str, str] | None:
        """Two keys that must not be the same node, and have the same name there."""
        for pair in combinations([key for key in self.kept_apart if key in names], 2):
            if names[pair[0]] == names[pair[1]] and pair != ("manual", "manual_status"):
                return pair
        return None

    @property
    def address(self) -> Address:
        return Address.parse(self.url)

    @property
    def server_fingerprint(self) -> str | None:
        """`server_certificate` in its one spelling, unless that is a file."""
        return _fingerprint(self.server_certificate or "")


def _fingerprint(text: str) -> str | None:
    """Other programs show the digits in pairs."""
    match = _FINGERPRINT.fullmatch(re.sub(r"(?<!^sha256):|\s", "", text.strip().lower()))
    return match[0] if match else None


def _is_whole_path(text: str) -> bool:
    """A daemon's working folder is not the rig file's."""
    whole = PurePosixPath(text).is_absolute() or PureWindowsPath(text).is_absolute()
    return text.isprintable() and (whole or text.startswith(("~/", "~\\")))
