"""The gains in a server's nodes. A node's words are its type's id and the bits of its value."""

import struct
from collections.abc import Mapping
from typing import Protocol

from autotuner.core.device.gain_store import GainStore, Words
from autotuner_drivers.opcua.data_types import BY_ID, DataType
from autotuner_drivers.opcua.settings import GainNodes

_DOUBLE = struct.Struct(">d")  # it holds every Float exactly


class Nodes(Protocol):
    """By their keys in the `[driver]` section."""

    async def read_raw(self, *keys: str) -> dict[str, float]: ...

    async def write_raw(self, raws: Mapping[str, float]) -> None: ...

    def kind(self, key: str) -> DataType | None:
        """None until the node has been found."""


class OpcUaGains(GainStore):
    def __init__(self, gains: GainNodes, nodes: Nodes) -> None:
        self._places, self._nodes = gains.places, nodes
        self.format, self.keys = gains, frozenset(gains.places)
        self.layout = ", ".join(f"{key} at {node}" for key, node in self._places.items())

    async def read(self) -> Words:
        raws = await self._nodes.read_raw(*(f"gains.{key}" for key in self._places))
        return {key: _words(raws[f"gains.{key}"], self._kind(key)) for key in self._places}

    async def write(self, words: Words) -> None:
        await self._nodes.write_raw({f"gains.{key}": _raw(words[key]) for key in self._places})

    def encode(self, values: Mapping[str, float], present: Words) -> Words:
        words = {}
        for key, node in self._places.items():
            kind = BY_ID[present[key][0]]
            try:
                words[key] = _words(node.encode(values[key], kind), kind)
            except ValueError as error:
                raise ValueError(f"{key} = {error}") from error
        return words

    def decode(self, words: Words) -> dict[str, float]:
        return {key: node.decode(_raw(words[key])) for key, node in self._places.items()}

    def resolution(self, key: str) -> float:
        return abs(self._places[key].scale) if self._kind(key).is_whole else 0.0

    def _kind(self, key: str) -> DataType:
        kind = self._nodes.kind(f"gains.{key}")
        assert kind, "the gains have been read"
        return kind


def _words(raw: float, kind: DataType) -> list[int]:
    return [kind.id, int(raw) if kind.is_whole else int.from_bytes(_DOUBLE.pack(raw))]


def _raw(words: list[int]) -> float:
    kind, bits = words
    return bits if BY_ID[kind].is_whole else float(_DOUBLE.unpack(bits.to_bytes(_DOUBLE.size))[0])
