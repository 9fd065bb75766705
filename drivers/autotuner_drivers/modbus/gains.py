"""The `gains` key: where the device's controller keeps its gains, and in which form."""

from collections.abc import Mapping
from typing import Self

from pydantic import model_validator

from autotuner.core.device.gain_store import GainStore, Words
from autotuner_drivers.modbus.device import Device
from autotuner_drivers.modbus.register import Register
from autotuner_drivers.plc.settings import GainPlaces


class Gains(GainPlaces[Register]):
    """The registers of the device's own PID: those of its form, the last of which a PI lacks."""

    noun = "register"

    @model_validator(mode="after")
    def _writable(self) -> Self:
        for key, register in self.places.items():
            if not register.writable:
                raise ValueError(f"{key}: the {register.table} table cannot be written")
        return self


class ModbusGains(GainStore):
    def __init__(self, gains: Gains, device: Device) -> None:
        self._registers, self._device = gains.places, device
        self.format, self.keys = gains, frozenset(gains.places)
        self.layout = ", ".join(f"{key} at {register}" for key, register in self._registers.items())

    async def read(self) -> Words:
        return await self._device.read_words(self._registers)

    async def write(self, words: Words) -> None:
        await self._device.write_words(self._registers, words)

    def encode(self, values: Mapping[str, float], present: Words) -> Words:
        words = {}
        for key, register in self._registers.items():
            try:
                words[key] = register.encode(values[key], present[key][0])
            except ValueError as error:
                raise ValueError(f"{key} = {error}") from error
        return words

    def decode(self, words: Words) -> dict[str, float]:
        return {key: register.decode(words[key]) for key, register in self._registers.items()}

    def resolution(self, key: str) -> float:
        register = self._registers[key]
        return 0.0 if register.is_float else abs(register.scale)

    def same(self, one: Words, other: Words) -> bool:
        def own(key: str, words: list[int]) -> object:
            register = self._registers[key]
            return words if register.bit is None else register.decode(words)

        return one.keys() == other.keys() and all(own(key, one[key]) == own(key, other[key]) for key in one)
