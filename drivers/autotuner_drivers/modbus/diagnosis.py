"""Looking for the cause of silence, refusals and nonsense, by reading alone."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import replace

from autotuner.core.device.diagnosis import Expected, Symptoms
from autotuner.core.errors import DeviceError, LinkError
from autotuner_drivers.modbus.bus import Member
from autotuner_drivers.modbus.device import Device, Refusal
from autotuner_drivers.modbus.endpoint import Endpoint
from autotuner_drivers.modbus.misreading import corrections
from autotuner_drivers.modbus.register import Register
from autotuner_drivers.modbus.settings import ModbusSettings

_PROBE_TIME = 0.2
_SLOWEST_DEVICE = 2.0
_USUAL_IDS = (1, 2, 3, 4, 5, 10, 247)
_USUAL_BAUDS = (9600, 19200, 38400, 57600, 115200, 4800)
_NETWORK_SCHEMES = ("tcp", "rtu+tcp", "ascii+tcp")
_LINE_FRAMINGS = (("rtu", 8), ("ascii", 7), ("ascii", 8))  # with their data bits


async def diagnose(settings: ModbusSettings, symptoms: Symptoms) -> list[str]:
    error = symptoms.error
    if isinstance(error, LinkError):
        return await _silence(settings) if error.code == "link_lost" else []
    causes: list[str] = []
    with suppress(DeviceError):
        async with _device(settings, settings.endpoint, settings.device_id, settings.timeout) as device:
            registers = settings.readable
            if key := symptoms.implausible:
                expected = symptoms.expected[key]
                key = settings.shows_output if key == "actuator" else key
                suggested = await corrections(
                    device, key, registers[key], expected, written=key in settings.written
                )
                return suggested + await _on_a_neighbour(settings, key, expected)
            for key, register in registers.items():
                try:
                    await device.read_words({key: register})
                except Refusal:
                    range_, written = symptoms.expected.get(key), key in settings.written
                    suggested = await corrections(device, key, register, range_, written=written)
                    suggested += await _on_a_neighbour(settings, key, range_)
                    causes += suggested or [
                        f"the address or table of driver.{key}: {register} cannot be read"
                    ]
                    if key == "manual":
                        causes.append(
                            "it only takes commands: name where the mode is shown in driver.manual_status"
                        )
    return causes


async def _on_a_neighbour(settings: ModbusSettings, key: str, expected: Expected | None) -> list[str]:
    """Only for the sensor: to find an actuator on a neighbour would be to find another loop's."""
    if key != "sensor" or not (settings.sensor and expected):
        return []
    for other in _other_ids(settings.endpoint, settings.sensor.device(settings.device_id)):
        moved = {key: settings.sensor.model_copy(update={"device_id": other})}
        with suppress(DeviceError):
            async with _device(settings, settings.endpoint, other, _PROBE_TIME) as device:
                value = (await device.read(moved))[key]
            if value and not expected.objection([value]):
                return [
                    f"another device of the bus: with device_id = {other}, driver.sensor reads {value:.6g}"
                ]
    return []


def _other_ids(endpoint: Endpoint, device_id: int) -> list[int]:
    ids = dict.fromkeys((*_USUAL_IDS, device_id - 1, device_id + 1, 0, 255))
    return [each for each in ids if each in endpoint.device_ids and each != device_id]


async def _silence(settings: ModbusSettings) -> list[str]:
    endpoint, patience = settings.endpoint, settings.timeout + _SLOWEST_DEVICE
    keys = {each.device(settings.device_id): key for key, each in reversed(settings.readable.items())}
    silent = [each for each in keys if not await _answers(settings, endpoint, each, patience)]
    if 0 < len(silent) < len(keys):
        return [
            f"the device_id of driver.{keys[each]}, or that device's power or wiring: device {each} is silent on a "
            "bus that works"
            for each in silent
        ]
    if not silent:
        return [
            f"the timeout: the device does answer when given longer than {settings.timeout:g} s; raise "
            "driver.timeout, and check the link for interference and for another master"
        ]
    device_id = silent[0]
    ids = _other_ids(endpoint, device_id)
    for other in ids:
        if await _answers(settings, endpoint, other, _PROBE_TIME):
            return [f"the device id: a device answers to device_id = {other}; make sure that it is yours"]
    if not endpoint.path:
        others = [replace(endpoint, scheme=each) for each in _NETWORK_SCHEMES if each != endpoint.scheme]
        return [
            f"the device id: none of {', '.join(map(str, sorted(ids)))} answers",
            f"the framing: a gateway may want {' or '.join(map(str, others))}",
            "behind a gateway, its own baud, parity or wiring",
        ]
    for baud in dict.fromkeys((endpoint.baud, *_USUAL_BAUDS)):
        for parity in "NEO":
            line = replace(endpoint, baud=baud, parity=parity)
            if line != endpoint and await _answers(settings, line, device_id, _PROBE_TIME):
                return [f'the baud or parity: the device answers with url = "{line}"']
    for scheme, data_bits in _LINE_FRAMINGS:
        line = replace(endpoint, scheme=scheme, data_bits=data_bits)
        if line != endpoint and await _answers(settings, line, device_id, _PROBE_TIME):
            return [f'the framing: the device answers with url = "{line}"']
    return [
        "the wiring: A and B swapped, no common ground, or the device is off",
        "both the device id and the baud or parity: no usual value of either alone gets an answer",
    ]


async def _answers(settings: ModbusSettings, endpoint: Endpoint, device_id: int, timeout: float) -> bool:
    async with _device(settings, endpoint, device_id, timeout) as device:
        try:
            await device.read_words({"any register": _probe(settings, device_id)})
        except DeviceError as error:
            return isinstance(error, Refusal)
    return True


def _probe(settings: ModbusSettings, device_id: int) -> Register:
    """Any will do, since a refusal is an answer too."""
    return next(iter(settings.sampled.values())).model_copy(update={"device_id": device_id})


@asynccontextmanager
async def _device(
    settings: ModbusSettings, endpoint: Endpoint, device_id: int, timeout: float
) -> AsyncIterator[Device]:
    member = Member(device_id, settings.pause, settings.boot_time)
    device = Device(endpoint, member, timeout, [_probe(settings, device_id)])
    try:
        yield device
    finally:
        await device.close()
