"""Where a number lives on a Modbus device, and how it is packed into 16-bit words."""

import math
import struct
from collections.abc import Sequence
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from autotuner_drivers.plc.settings import Place

Table = Literal["coil", "discrete", "input", "holding"]
Type = Literal["int16", "uint16", "int32", "uint32", "float32", "float64"]
Order = Literal["big", "little"]
DeviceId = Annotated[int, Field(strict=True, ge=0, le=255)]

BIT_TABLES = ("coil", "discrete")
ADDRESSES = 1 << 16

_FORMATS = {"int16": ">h", "uint16": ">H", "int32": ">i", "uint32": ">I", "float32": ">f", "float64": ">d"}


class Register(Place):
    """One number on the device: value = raw·scale + offset."""

    default_type: ClassVar[Type | None] = None

    table: Table
    address: Annotated[int, Field(strict=True, ge=0, lt=ADDRESSES)]
    """Counted from 0, as on the wire: a manual's 40001 is holding 0."""
    type: Type | None = None
    """Needed in the holding and input tables."""
    bit: Annotated[int, Field(strict=True, ge=0, le=15)] | None = None
    """One bit of a 16-bit register; 0 is the lowest."""
    word_order: Order = "big"
    """Big has the most significant word at the lowest address."""
    byte_order: Order = "big"
    """Within each word; big is the Modbus standard."""
    device_id: DeviceId | None = None
    """If it is on another device of the bus than the driver's."""

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if self.table in BIT_TABLES:
            if self.type or self.bit is not None:
                raise ValueError(f"the {self.table} table holds single bits: leave out type and bit")
        elif self.bit is not None:
            if self.type not in (None, "uint16"):
                raise ValueError(f"bit needs the type uint16, not {self.type}")
        elif not (self.type or self.default_type):
            raise ValueError(f"type is missing: choose from {', '.join(_FORMATS)}")
        if self.end > ADDRESSES:
            raise ValueError(f"a {self.type} at address {self.address} runs past the last address, 65535")
        return self

    def __str__(self) -> str:
        span = span_name(self.table, self.address, self.size)
        return span if self.device_id is None else f"{span} of device {self.device_id}"

    def device(self, default: int) -> int:
        """The id of its device, where the driver's is `default`."""
        return default if self.device_id is None else self.device_id

    @property
    def size(self) -> int:
        """How many addresses it takes."""
        return struct.calcsize(self._format) // 2

    @property
    def end(self) -> int:
        """The first address after it."""
        return self.address + self.size

    @property
    def is_bit(self) -> bool:
        return self.table in BIT_TABLES or self.bit is not None

    @property
    def is_float(self) -> bool:
        return self.type in ("float32", "float64")

    @property
    def writable(self) -> bool:
        return self.table in ("coil", "holding")

    @property
    def limits(self) -> tuple[float, float]:
        """The lowest and the highest value that it can hold."""
        low, high = sorted(map(self._scaled, self._raw_range))
        return low, high

    def overlaps(self, other: "Register") -> bool:
        """Given that both are on one device."""
        if self.bit is not None and other.bit is not None and self.bit != other.bit:
            return False
        return self.table == other.table and self.address < other.end and other.address < self.end

    def decode(self, words: Sequence[int]) -> float:
        """The value in `size` words; a coil's word is 0 or 1."""
        data = struct.pack(f">{self.size}H", *self._reordered(words))
        raw = struct.unpack(self._format, data)[0]
        return self._scaled(raw if self.bit is None else raw >> self.bit & 1)

    def encode(self, value: float, around: int = 0) -> list[int]:
        """The words nearest to `value`, or `ValueError`. A `bit` keeps the rest of the word `around`."""
        raw = (value - self.offset) / self.scale
        lowest, highest = self._raw_range
        if math.isfinite(raw) and not self.is_float:
            raw = round(raw)
        if not lowest <= raw <= highest:
            low, high = self.limits
            raise ValueError(f"{value:g} does not fit {self}, which holds {low:.6g} to {high:.6g}")
        if self.bit is not None:
            raw = self._reordered([around])[0] & ~(1 << self.bit) | int(raw) << self.bit
        return self._reordered(struct.unpack(f">{self.size}H", struct.pack(self._format, raw)))

    def representable(self, value: float) -> float:
        """What reads back after `value` is written."""
        return self.decode(self.encode(value))

    @property
    def _format(self) -> str:
        return _FORMATS[self.type or "uint16"]

    @property
    def _raw_range(self) -> tuple[float, float]:
        if self.is_bit:
            return 0, 1
        if self.is_float:
            largest = 3.4028234663852886e38 if self.type == "float32" else 1.7976931348623157e308
            return -largest, largest
        count = 1 << 16 * self.size
        return (-count // 2, count // 2 - 1) if self.type in ("int16", "int32") else (0, count - 1)

    def _scaled(self, raw: float) -> float:
        return self.scaled(raw, whole=not self.is_float)

    def _reordered(self, words: Sequence[int]) -> list[int]:
        """Between the device's order and big-endian, either way."""
        if self.byte_order == "little" and self.table not in BIT_TABLES:
            words = [word >> 8 | (word & 0xFF) << 8 for word in words]
        return list(reversed(words) if self.word_order == "little" else words)


def span_name(table: Table, address: int, count: int) -> str:
    """Such as "holding 4-5", for messages."""
    return f"{table} {address}" if count == 1 else f"{table} {address}-{address + count - 1}"
