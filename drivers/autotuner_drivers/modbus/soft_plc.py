"""A PLC in software behind a rig's register map."""

from collections.abc import Callable, Sequence
from contextlib import suppress

from autotuner.core.device.driver import Driver
from autotuner.core.rigfile.rig import Rig
from autotuner_drivers.modbus.register import Register, Table
from autotuner_drivers.modbus.settings import ModbusSettings
from autotuner_drivers.plc.program import Program


class SoftPlc(Program):
    def __init__(
        self, rig: Rig, settings: ModbusSettings, plant: Driver, tell: Callable[[str], None]
    ) -> None:
        super().__init__(rig, settings, plant, tell)
        self._registers, self._default = settings.places, settings.device_id
        registers, default = self._registers.values(), self._default
        self.devices = {
            device_id: _Tables([each for each in registers if each.device(default) == device_id], self)
            for device_id in sorted({register.device(default) for register in registers})
        }
        """What a server offers under each device id."""

    def _load(self, key: str) -> float:
        register = self._registers[key]
        held = self.devices[register.device(self._default)].words
        return register.decode([held[register.table, at] for at in range(register.address, register.end)])

    def _store(self, key: str, value: float) -> None:
        register = self._registers[key]
        (low, high), held = register.limits, self.devices[register.device(self._default)].words
        with suppress(ValueError):  # what is no number leaves the register as it was
            words = register.encode(min(max(value, low), high), held[register.table, register.address])
            held |= {(register.table, at): word for at, word in enumerate(words, register.address)}


class _Tables:
    """One device's. Each reaches from its lowest mapped address to its highest."""

    def __init__(self, registers: Sequence[Register], plc: SoftPlc) -> None:
        self._registers, self._plc = registers, plc
        tables = {register.table for register in registers}
        self.words = {(table, address): 0 for table in tables for address in self.span(table)}

    def span(self, table: Table) -> range:
        own = [register for register in self._registers if register.table == table]
        return range(min(each.address for each in own), max(each.end for each in own)) if own else range(0)

    async def read(self, table: Table, address: int, count: int) -> list[int]:
        await self._plc.sense()
        return [self.words[table, at] for at in range(address, address + count)]

    async def write(self, table: Table, address: int, words: Sequence[int]) -> None:
        stored = {(table, at): word for at, word in enumerate(words, address)}
        if missing := stored.keys() - self.words.keys():
            raise KeyError(missing)
        self.words |= stored
        await self._plc.take_in()
