"""Rig file keys of every device on a serial port."""

import math
from typing import Annotated, Literal

from pydantic import Field, StrictInt, field_validator

from autotuner.core.device.driver import DriverSettings
from autotuner.core.section import Duration, DurationOrZero, Number, Section

Baud = Annotated[StrictInt, Field(ge=50, le=12_000_000)]


class PortSettings(DriverSettings):
    """A serial port."""

    port: Annotated[str, Field(min_length=1)]
    """Such as /dev/ttyACM0 or COM3; a name under /dev/serial/by-id stays the same when the cable is put back."""
    baud: Baud = 115200
    data_bits: Literal[7, 8] = 8
    parity: Literal["N", "E", "O"] = "N"
    stop_bits: Literal[1, 2] = 1
    flow_control: Literal["none", "rts-cts", "xon-xoff"] = "none"
    timeout: Annotated[Duration, Field(le=60)] = 0.5
    """The longest wait for a reply."""
    boot_time: Annotated[DurationOrZero, Field(le=60)] = 2.0
    """How long the device is left alone after the port opens, which restarts most Arduinos."""
    pause: Annotated[DurationOrZero, Field(le=60)] = 0.0
    """The least quiet time before each command, since the last command or reply."""

    @property
    def character_time(self) -> float:
        """Seconds that one byte takes on the line."""
        return (1 + self.data_bits + (self.parity != "N") + self.stop_bits) / self.baud

    @field_validator("port")
    @classmethod
    def _a_device(cls, port: str) -> str:
        if not port.isprintable() or "://" in port:
            raise ValueError(f"{port!r} is no serial port: give its path, such as /dev/ttyACM0, or COM3")
        return port


class Scaling(Section):
    """value = raw·scale + offset, where raw is the device's number."""

    scale: Number = 1.0
    offset: Number = 0.0

    @field_validator("scale")
    @classmethod
    def _invertible(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("must not be 0")
        return scale

    def value(self, raw: float) -> float:
        return raw * self.scale + self.offset

    def raw(self, value: float, low: float = -math.inf, high: float = math.inf) -> float:
        """The device's number for `value`; `ValueError` if that is outside low..high."""
        raw = (value - self.offset) / self.scale
        if not math.isfinite(raw):
            raise ValueError(f"{value:g} is no value for an actuator")
        # A scale written to four digits must still reach the end of the range.
        slack = 1e-3 * (high - low) if math.isfinite(high - low) else 0.0
        if not low - slack <= raw <= high + slack:
            least, most = sorted((self.value(low), self.value(high)))
            raise ValueError(
                f"{value:g} does not fit the device's output, which goes from {least:g} to {most:g}"
            )
        return min(max(raw, low), high)
