"""The `[driver]` section of a Modbus rig."""

from collections.abc import Mapping
from itertools import combinations
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from autotuner.core.section import DurationOrZero
from autotuner_drivers.modbus.endpoint import Endpoint
from autotuner_drivers.modbus.gains import Gains
from autotuner_drivers.modbus.register import DeviceId, Order, Register
from autotuner_drivers.plc.settings import HeartbeatPlace, ModePlace, PlcSettings, StatusPlace

_ORDERS = ("word_order", "byte_order")


class Mode(ModePlace, Register):
    """Says whether the device's controller has let go of the actuator."""

    default_type = "uint16"

    @model_validator(mode="after")
    def _stated(self) -> Self:
        if not self.is_bit and None in (self.manual_value, self.auto_value):
            raise ValueError("a mode in a register needs manual_value and auto_value")
        for key, value in (("manual_value", self.manual), ("auto_value", self.auto)):
            if self.representable(value) != value:
                raise ValueError(f"{key} ({value:g}) is no value that {self} can hold exactly")
        return self


class ModeStatus(StatusPlace, Register):
    """Shows the mode, where `manual` only commands it. Any other value is the device's own control."""

    default_type = "uint16"

    @model_validator(mode="after")
    def _stated(self) -> Self:
        if not self.is_bit and self.manual_value is None:
            raise ValueError("a status in a register needs manual_value, or the bit that shows the mode")
        if self.representable(self.manual) != self.manual:
            raise ValueError(f"manual_value ({self.manual:g}) is no value that {self} can hold exactly")
        return self


class Heartbeat(HeartbeatPlace, Register):
    """Changes for as long as the tuner holds the device: a register counts, and a bit toggles."""

    default_type = "uint16"


class ModbusSettings(PlcSettings[Register]):
    """A Modbus device and its register map."""

    url: str
    """tcp://host:502, rtu:///dev/ttyUSB0?baud=19200&parity=E, or rtu+tcp://host:4001; ascii in place of rtu."""
    device_id: DeviceId = 1
    pause: Annotated[DurationOrZero, Field(le=60)] = 0.0
    """The least quiet time on the bus before each request."""
    boot_time: Annotated[DurationOrZero, Field(le=60)] = 0.0
    """How long nothing is sent after connecting."""
    write_function: Literal[6, 16] | None = None
    """The only function with which holding registers are written; by default it is found out."""
    word_order: Order = "big"
    """For the registers that give none of their own."""
    byte_order: Order = "big"
    """For the registers that give none of their own."""
    max_gap: Annotated[int, Field(strict=True, ge=0, le=123)] = 8
    """The most unused addresses between two registers that are read in one request."""
    manual: Mode | None = None
    manual_status: ModeStatus | None = None
    heartbeat: Heartbeat | None = None
    gains: Gains | None = None

    @model_validator(mode="before")
    @classmethod
    def _inherit_orders(cls, section: object) -> object:
        if not isinstance(section, Mapping):
            return section
        orders = {key: "little" for key in _ORDERS if section.get(key) == "little"}
        return {key: _with_orders(value, orders) for key, value in section.items()}

    @field_validator("url")
    @classmethod
    def _parses(cls, url: str) -> str:
        Endpoint.parse(url)
        return url

    @field_validator("actuator", "manual", "heartbeat", "setpoint")
    @classmethod
    def _writable(cls, register: Register | None) -> Register | None:
        if register and not register.writable:
            raise ValueError(f"the {register.table} table cannot be written: use holding or coil")
        return register

    @field_validator("actuator", "setpoint")
    @classmethod
    def _continuous(cls, register: Register | None) -> Register | None:
        if register and register.is_bit:
            raise ValueError("a single bit cannot carry a sine: use a holding register")
        return register

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        ids = {"device_id": self.device_id}
        ids |= {f"{key}.device_id": each.device(self.device_id) for key, each in self.places.items()}
        for key, device_id in ids.items():
            if device_id not in self.endpoint.device_ids:
                raise ValueError(f"{key} must be 1 to 247 on a serial line, where 0 addresses every device")
        for (key, register), (other_key, other) in combinations(self.kept_apart.items(), 2):
            together = register.device(self.device_id) == other.device(self.device_id)
            if together and register.overlaps(other) and (key, other_key) != ("manual", "manual_status"):
                raise ValueError(f"{key} ({register}) overlaps {other_key} ({other})")
        return self

    @model_validator(mode="after")
    def _written_whole(self) -> Self:
        for key, register in (("actuator", self.actuator), ("setpoint", self.setpoint)):
            if self.write_function == 6 and register and register.type == "float64":
                raise ValueError(
                    f"{key}: write_function = 6 cannot write a float64 without wrong values between its words"
                )
        return self

    @property
    def endpoint(self) -> Endpoint:
        return Endpoint.parse(self.url)


def _with_orders(value: object, orders: Mapping[str, str]) -> object:
    if not isinstance(value, Mapping):
        return value
    if isinstance(value.get("table"), str):
        return {**orders, **value}
    return {key: _with_orders(inner, orders) for key, inner in value.items()}
