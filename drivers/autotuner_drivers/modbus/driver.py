"""The Modbus driver: the rig's signals, the manual handshake and the heartbeat."""

from autotuner.core.device.diagnosis import Symptoms
from autotuner.core.device.driver import Reading
from autotuner.core.device.side_reader import SideReader
from autotuner.core.errors import DeviceError
from autotuner_drivers.modbus.bus import Member
from autotuner_drivers.modbus.device import Device
from autotuner_drivers.modbus.diagnosis import diagnose
from autotuner_drivers.modbus.gains import ModbusGains
from autotuner_drivers.modbus.register import Register
from autotuner_drivers.modbus.settings import ModbusSettings
from autotuner_drivers.plc.driver import LAST_COUNT, PlcDriver

_LIVE = ("actuator", "setpoint")  # the keys whose values act on the plant at once
_LOW_WORD = range(1 << 16)  # the counts between which a 32-bit integer moves by the write of one word


class ModbusDriver(PlcDriver):
    """A device reached by Modbus TCP, or by RTU or ASCII on a serial port or over TCP."""

    Settings = ModbusSettings
    settings: ModbusSettings

    def __init__(self, settings: ModbusSettings) -> None:
        super().__init__(settings)
        self._registers = settings.places
        self._sampled, self._measured = _apart(settings)
        self._beside = SideReader(lambda: self.device.read(self._measured))
        self.device = Device(
            settings.endpoint,
            Member(settings.device_id, settings.pause, settings.boot_time),
            settings.timeout,
            list(settings.sampled.values()),
            settings.max_gap,
            settings.write_function,
        )
        self.claim = self._claim(settings.actuator)
        self.mode_claim = self._claim(settings.manual)
        self.setpoint_claim = self._claim(settings.setpoint)
        self.gains = ModbusGains(settings.gains, self.device) if settings.gains else None

    async def close(self) -> None:
        try:
            await self._beside.stop()
        finally:
            await self.device.close()

    async def read(self) -> Reading:
        measured = await self._beside.read() if self._measured else {}
        values = await self.device.read(self._sampled)
        fault = measured if isinstance(measured, DeviceError) else None
        values |= {} if isinstance(measured, DeviceError) else measured
        return self._reading(values, fault)

    def representable(self, value: float) -> float:
        if not (actuator := self.settings.actuator):
            return value
        nearest = actuator.representable(value)
        by_words = self.settings.write_function == 6 and actuator.type in ("int32", "uint32")
        if by_words and round((nearest - actuator.offset) / actuator.scale) not in _LOW_WORD:
            raise ValueError(
                f"{value:g} needs both words of {actuator}, and with write_function = 6 the device would act on a "
                "wrong value between them: keep within 0 to 65535 counts"
            )
        return nearest

    async def diagnose(self, symptoms: Symptoms) -> list[str]:
        return await diagnose(self.settings, symptoms)

    async def _connect(self) -> None:
        await self.device.open()

    async def _get(self, *keys: str) -> dict[str, float]:
        return await self.device.read({key: self._registers[key] for key in keys})

    async def _put(self, key: str, value: float) -> None:
        await self.device.write(key, self._registers[key], value, live=key in _LIVE)

    def _last_count(self) -> int:
        return 1 if self._registers["heartbeat"].is_bit else LAST_COUNT

    def _claim(self, register: Register | None) -> str | None:
        if not register:
            return None
        bit = "" if register.bit is None else f", bit {register.bit}"
        place, device_id = self.settings.endpoint.place, register.device(self.settings.device_id)
        return f"{place}#device {device_id}, {register.table} {register.address}{bit}"


def _apart(settings: ModbusSettings) -> tuple[dict[str, Register], dict[str, Register]]:
    """The sampled registers of the devices that a hand-back needs, and those of devices that only measure."""
    sampled, default = settings.sampled, settings.device_id
    needed = {
        each.device(default)
        for key, each in sampled.items()
        if key.partition(".")[0] not in ("sensor", "signals")
    }
    measured = {key: each for key, each in sampled.items() if needed and each.device(default) not in needed}
    return {key: each for key, each in sampled.items() if key not in measured}, measured
