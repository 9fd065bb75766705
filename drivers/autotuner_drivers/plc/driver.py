"""What a driver does with a loop's places: the reading, the manual handshake and the heartbeat."""

import math
from abc import abstractmethod
from collections.abc import Mapping

from autotuner.core.device.driver import Driver, Reading
from autotuner.core.errors import DeviceError
from autotuner_drivers.plc.settings import Place, PlcSettings

LAST_COUNT = 32767  # the most that every type of 16 bits or more holds


class PlcDriver(Driver):
    """Places are named by their keys in the rig file."""

    settings: PlcSettings[Place]

    def __init__(self, settings: PlcSettings[Place]) -> None:
        super().__init__(settings)
        self.signal_names = frozenset(settings.signals)
        if settings.heartbeat:
            self.heartbeat_interval = settings.heartbeat.interval
        elif settings.actuator:
            self.cautions = (
                "this rig has no heartbeat: if the tuner is killed or the link is cut, "
                "the device keeps the last actuator value",
            )
        self._shows_mode = False
        """Whether `manual` has read as manual. One that never does is a command, and what it reads is no mode."""
        self._count: int | None = None

    @abstractmethod
    async def _connect(self) -> None: ...

    @abstractmethod
    async def _get(self, *keys: str) -> dict[str, float]: ...

    @abstractmethod
    async def _put(self, key: str, value: float) -> None: ...

    @abstractmethod
    def _last_count(self) -> int:
        """Where the heartbeat starts again; 1 for a bit."""

    async def open(self) -> None:
        self._count, self._shows_mode = None, False
        await self._connect()

    async def write(self, value: float) -> None:
        if not self.settings.actuator:
            raise self._lacks("actuator")
        await self._put("actuator", value)

    async def set_manual(self, manual: bool) -> None:
        if not (mode := self.settings.manual):
            return await super().set_manual(manual)
        if manual and not self._is_manual(await self._get(self.settings.shows_mode)):
            await self._preload_actuator()
        own = self.own_mode if self._shows_mode and self.own_mode is not None else mode.auto
        return await self._put("manual", mode.manual if manual else own)

    async def write_setpoint(self, value: float) -> None:
        if not self.settings.setpoint:
            return await super().write_setpoint(value)
        return await self._put("setpoint", value)

    async def beat(self) -> None:
        if not self.settings.heartbeat:
            return await super().beat()
        last = self._last_count()
        if self._count is None:  # the first beat must differ from what an earlier run left
            found = (await self._get("heartbeat"))["heartbeat"]
            self._count = int(found) if 0 <= found <= last else 0
        self._count = 1 - self._count if last == 1 else self._count % last + 1
        return await self._put("heartbeat", self._count)

    async def read_all(self) -> None:
        settings = self.settings
        written = [key for key in settings.readable if key in settings.written]
        shown, mode = (await self._get(*written)).get("manual"), settings.manual
        if mode and shown not in (None, mode.manual, mode.auto):
            self.cautions += (
                f"manual ({mode}) reads {shown:g}, neither its manual_value nor its auto_value. That may be another "
                "mode, such as cascade; but if it only takes commands, name the place that shows the mode "
                "in driver.manual_status",
            )

    def _reading(self, values: Mapping[str, float], fault: DeviceError | None) -> Reading:
        """`fault` is why the sensor, or a further signal, is missing."""
        return Reading(
            sensor=math.nan if fault else values.get("sensor", math.nan),
            actuator=values.get(self.settings.shows_output),
            manual=self._is_manual(values) if self.settings.manual else None,
            setpoint=values.get("setpoint"),
            signals={name: values.get(f"signals.{name}", math.nan) for name in self.settings.signals},
            sensor_fault=fault,
        )

    def _is_manual(self, values: Mapping[str, float]) -> bool:
        """Remembers any other mode, so that a loop found in cascade goes back to cascade. A status is no command."""
        if status := self.settings.manual_status:
            return values["manual_status"] == status.manual
        assert self.settings.manual
        value = values["manual"]
        manual = value == self.settings.manual.manual
        self._shows_mode |= manual
        if not manual:
            self.own_mode = value
        return manual

    async def _preload_actuator(self) -> None:
        """A separate place for the manual value may hold anything, and takes effect with the mode."""
        if self.settings.readback:
            await self.write((await self._get("readback"))["readback"])
