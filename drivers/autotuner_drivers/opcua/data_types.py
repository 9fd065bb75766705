"""The built-in types that hold a number. Subtypes and enumerations travel as one of these."""

import math
import struct
import sys
from dataclasses import dataclass
from typing import Literal

TypeName = Literal[
    "bool", "int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"
]
_LARGEST_FLOAT32 = 3.4028234663852886e38


@dataclass(frozen=True)
class DataType:
    name: TypeName
    """As in the rig file."""
    standard_name: str
    id: int
    """Of the type's node, and of its variant on the wire."""
    low: float
    high: float

    def __str__(self) -> str:
        return self.standard_name

    @property
    def is_whole(self) -> bool:
        return not self.name.startswith("float")

    @property
    def bits(self) -> int:
        """How many can be read one by one."""
        return int(self.high - self.low).bit_length() if self.is_whole else 0

    def nearest(self, raw: float) -> float:
        """As the Python type that goes on the wire; `OverflowError` if the type cannot hold it."""
        if self.is_whole and math.isfinite(raw):
            raw = round(raw)
        if not self.low <= raw <= self.high:
            raise OverflowError(raw)
        if self.name == "float32":
            return float(struct.unpack("f", struct.pack("f", raw))[0])
        return bool(raw) if self.name == "bool" else raw


_ALL = (
    DataType("bool", "Boolean", 1, 0, 1),
    DataType("int8", "SByte", 2, -(2**7), 2**7 - 1),
    DataType("uint8", "Byte", 3, 0, 2**8 - 1),
    DataType("int16", "Int16", 4, -(2**15), 2**15 - 1),
    DataType("uint16", "UInt16", 5, 0, 2**16 - 1),
    DataType("int32", "Int32", 6, -(2**31), 2**31 - 1),
    DataType("uint32", "UInt32", 7, 0, 2**32 - 1),
    DataType("int64", "Int64", 8, -(2**63), 2**63 - 1),
    DataType("uint64", "UInt64", 9, 0, 2**64 - 1),
    DataType("float32", "Float", 10, -_LARGEST_FLOAT32, _LARGEST_FLOAT32),
    DataType("float64", "Double", 11, -sys.float_info.max, sys.float_info.max),
)
BY_NAME = {each.name: each for each in _ALL}
BY_ID = {each.id: each for each in _ALL}
