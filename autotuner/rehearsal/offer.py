"""Offering a simulated plant as a device, and the rig that reaches it."""

import os
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from autotuner.core.control.pid import Pid
from autotuner.core.device.address import is_loopback
from autotuner.core.device.driver import Driver, DriverSettings, Reading
from autotuner.core.device.plugins import create_driver
from autotuner.core.errors import UsageError
from autotuner.core.rigfile.rig import Rig
from autotuner.rehearsal.over_opcua import opcua_plc
from autotuner.rehearsal.plants import holding_gains
from autotuner.rehearsal.stand_in import LOOPBACK, StandIn, Tell, Where, gain_format, scanning
from autotuner_drivers.modbus.endpoint import Endpoint
from autotuner_drivers.modbus.server import serve
from autotuner_drivers.modbus.settings import ModbusSettings
from autotuner_drivers.modbus.soft_plc import SoftPlc
from autotuner_drivers.opcua.address import Address
from autotuner_drivers.opcua.settings import OpcUaSettings
from autotuner_drivers.serial_daq.device import serve_serial
from autotuner_drivers.serial_daq.settings import SerialSettings

__all__ = ["Offer", "Where", "offer"]

_SCHEMES = {
    "modbus-tcp": "tcp",
    "modbus-rtu": "rtu",
    "modbus-rtu-tcp": "rtu+tcp",
    "modbus-ascii": "ascii",
    "modbus-ascii-tcp": "ascii+tcp",
}
_SERIAL_KINDS = ("serial", "tclab", "firmata")
# Of the sketch's reading, so that its spare input is not taken for that of a sketch under [driver].
_SENSOR_ALONE = {"read": [{"send": "R {tag}", "reply": "R {tag} {sensor} {_} {_} {_}"}], "signals": {}}


@dataclass(frozen=True)
class Offer:
    rig: Rig
    """Reaches the device."""
    address: str


@asynccontextmanager
async def offer(rig: Rig, simulated: Rig, where: Where, tell: Tell) -> AsyncIterator[Offer]:
    """Serves the plant of `simulated` in real time, with the limits and any register map of `rig`."""
    protocol = where.protocol or _own_protocol(rig)
    on_a_terminal = protocol == "serial" or (protocol in _SCHEMES and Endpoint(_SCHEMES[protocol]).is_port)
    if on_a_terminal and (where.host is not None or where.port is not None):
        raise UsageError("bad_call", f"--host and --port are not for {protocol}: use --link")
    if where.link and not on_a_terminal:
        raise UsageError("bad_call", f"--link is not for {protocol}: use --port")
    plant = create_driver(simulated.driver.model_copy(update={"realtime": True}))
    await plant.open()
    try:
        serving: AbstractAsyncContextManager[StandIn]
        if protocol == "serial":
            serving = _serial(rig, plant, where)
        elif protocol == "opcua":
            serving = _opcua(rig, simulated, plant, where, tell)
        else:
            serving = _modbus(rig, simulated, plant, _endpoint(rig.driver, _SCHEMES[protocol], where), tell)
        async with serving as device, _sensor(rig, plant, device, tell) as sensor:
            address = f"{device.address}, and the sensor on {sensor.address}" if sensor else device.address
            yield Offer(_reaching(device, sensor), address)
    finally:
        await plant.close()


def _own_protocol(rig: Rig) -> str:
    if isinstance(rig.driver, ModbusSettings):
        return next(name for name, scheme in _SCHEMES.items() if scheme == rig.driver.endpoint.scheme)
    if isinstance(rig.driver, OpcUaSettings):
        return "opcua"
    return "serial" if rig.driver.kind in _SERIAL_KINDS else "modbus-tcp"


def _endpoint(settings: DriverSettings, scheme: str, where: Where) -> Endpoint:
    own = settings.endpoint if isinstance(settings, ModbusSettings) else Endpoint(scheme)
    if Endpoint(scheme).is_port:
        link = where.link.absolute() if where.link else _linkable(own.path)
        return Endpoint(scheme, path=str(link or ""), baud=own.baud, stop_bits=own.stop_bits)
    if not is_loopback(own.host):
        own = Endpoint(scheme, LOOPBACK)
    return Endpoint(scheme, where.host or own.host, own.port if where.port is None else where.port)


def _linkable(port: str) -> Path | None:
    """A name under /dev is a real device's, now or later: a simulation must never pass for that."""
    path = Path(port)
    if not path.is_absolute() or os.access(path, os.F_OK):
        return None
    folder, target = Path(os.path.realpath(path.parent)), Path(os.path.realpath(path))
    left_by_us = target.parent == Path("/dev/pts")
    return None if folder.is_relative_to("/dev") or (target.parent != folder and not left_by_us) else path


@asynccontextmanager
async def _modbus(
    rig: Rig, simulated: Rig, plant: Driver, endpoint: Endpoint, tell: Tell
) -> AsyncIterator[StandIn]:
    settings = rig.driver if isinstance(rig.driver, ModbusSettings) else _plain_map(rig)
    if settings.device_id not in endpoint.device_ids:
        settings = settings.model_copy(update={"device_id": 1})
    plc = SoftPlc(rig, settings, plant, tell)
    await plc.start(await holding_gains(simulated))
    async with serve(plc.devices, endpoint) as reached, scanning(plc):
        yield _on_a_bus(rig, settings, reached)


@asynccontextmanager
async def _opcua(rig: Rig, simulated: Rig, plant: Driver, where: Where, tell: Tell) -> AsyncIterator[StandIn]:
    pid = await holding_gains(simulated)
    async with opcua_plc(rig, rig.driver, plant, pid, where, tell) as (plc, device), scanning(plc):
        yield device


def _on_a_bus(rig: Rig, settings: ModbusSettings, reached: Endpoint) -> StandIn:
    moved = {} if reached == settings.endpoint else {"url": str(reached)}
    section = settings.model_dump(exclude_unset=True) | moved
    return StandIn(rig, section, f"{reached}, device {settings.device_id}")


@asynccontextmanager
async def _sensor(rig: Rig, plant: Driver, device: StandIn, tell: Tell) -> AsyncIterator[StandIn | None]:
    """A second device on the same plant, so that no rehearsal reads the real sensor."""
    own = rig.sensor.driver
    if own is None:
        yield None
    elif isinstance(own, ModbusSettings):
        endpoint = _endpoint(own, own.endpoint.scheme, Where())
        if _place(device) == endpoint.place:
            endpoint = replace(endpoint, port=0, path="")
        plc = SoftPlc(rig, own, plant, tell)
        await plc.start(Pid(0, 0))
        async with serve(plc.devices, endpoint) as reached:
            yield _on_a_bus(rig, own, reached)
    elif isinstance(own, OpcUaSettings):
        where = Where(port=0 if _place(device) == own.address.place else None)
        async with opcua_plc(rig, own, plant, Pid(0, 0), where, tell) as (_, stand_in):
            yield stand_in
    else:
        async with serve_serial(plant, safe=rig.actuator.safe) as sketch:
            yield StandIn(rig, sketch.driver_section | _SENSOR_ALONE, sketch.port)


def _place(device: StandIn) -> str | None:
    if url := device.section.get("url"):
        return (Address if device.section["kind"] == "opcua" else Endpoint).parse(url).place
    return None


def _plain_map(rig: Rig) -> ModbusSettings:
    def real(address: int, table: str = "holding") -> dict[str, object]:
        return {"table": table, "address": address, "type": "float32"}

    return ModbusSettings.model_validate(
        {
            "kind": "modbus",
            "url": "tcp://127.0.0.1",
            "device_id": 1,
            "sensor": real(0, "input"),
            "actuator": real(0),
            "manual": {"table": "coil", "address": 0},
            "heartbeat": {"table": "holding", "address": 2, "type": "uint16"},
            "setpoint": real(4),
            "gains": gain_format(rig) | {"kp": real(10), "ti": real(12), "td": real(14)},
        }
    )


@asynccontextmanager
async def _serial(rig: Rig, plant: Driver, where: Where) -> AsyncIterator[StandIn]:
    own, safe = rig.driver, rig.actuator.safe
    if isinstance(own, SerialSettings) and own.protocol == "sketch":
        link = where.link or _linkable(own.port)
        async with serve_serial(_Raw(own, plant), safe=own.actuator.raw(safe), link=link) as device:
            yield StandIn(rig, own.model_dump(exclude_unset=True) | {"port": device.port}, device.port)
        return
    # Its watchdog leaves the actuator safe after every run, which is no point to start the next one from.
    actuator, found = rig.actuator, (await plant.read()).actuator
    where_found = actuator.amplitude and actuator.operating_point is None
    if where_found and found is not None and actuator.room(found) >= actuator.usual_move:
        rig = rig.model_copy(update={"actuator": actuator.model_copy(update={"operating_point": found})})
    async with serve_serial(plant, safe=safe, link=where.link) as device:
        yield StandIn(rig, device.driver_section, device.port)


class _Raw(Driver):
    """The plant in the device's own numbers, which the rig file scales back."""

    settings: SerialSettings

    def __init__(self, settings: SerialSettings, plant: Driver) -> None:
        super().__init__(settings)
        self._plant = plant

    async def open(self) -> None:
        await self._plant.open()

    async def close(self) -> None:
        await self._plant.close()

    async def read(self) -> Reading:
        reading, sensor = await self._plant.read(), self.settings.sensor
        actuator = None if reading.actuator is None else self.settings.actuator.raw(reading.actuator)
        return replace(reading, sensor=(reading.sensor - sensor.offset) / sensor.scale, actuator=actuator)

    async def write(self, value: float) -> None:
        await self._plant.write(self.settings.actuator.value(value))

    def representable(self, value: float) -> float:
        return self.settings.actuator.raw(self._plant.representable(self.settings.actuator.value(value)))


def _reaching(device: StandIn, sensor: StandIn | None) -> Rig:
    """Without the interlocks on signals that no stand-in has."""
    sections = device.rig.model_dump(exclude_unset=True) | {"driver": device.section}
    signals = set(device.section.get("signals", ()))
    if sensor:
        sections["sensor"]["driver"] = sensor.section
        signals |= set(sensor.section.get("signals", ()))
    if kept := {name: each for name, each in sections.pop("interlocks", {}).items() if name in signals}:
        sections["interlocks"] = kept
    return Rig.model_validate(sections)
