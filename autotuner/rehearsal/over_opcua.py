"""A simulated PLC as an OPC UA server."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace

from autotuner.core.control.pid import Pid
from autotuner.core.device.driver import Driver, DriverSettings
from autotuner.core.rigfile.rig import Rig
from autotuner.rehearsal.stand_in import LOOPBACK, StandIn, Tell, Where, gain_format
from autotuner_drivers.opcua.address import SCHEME, Address
from autotuner_drivers.opcua.extra import load_extra
from autotuner_drivers.opcua.settings import OpcUaSettings
from autotuner_drivers.plc.program import Program

_FOR_THE_REAL_SERVER = {"server_certificate", "certificate", "private_key", "user", "password_file"}


@asynccontextmanager
async def opcua_plc(
    rig: Rig, own: DriverSettings, plant: Driver, pid: Pid, where: Where, tell: Tell
) -> AsyncIterator[tuple[Program, StandIn]]:
    """It has the nodes of `own`, if that is an OPC UA section, and does not scan yet."""
    await load_extra()
    from autotuner_drivers.opcua.server import SoftPlc, serve

    settings = own if isinstance(own, OpcUaSettings) else _plain_nodes(rig)
    usual = settings.address if settings is own and settings.address.is_loopback else Address(LOOPBACK, 0)
    address = replace(
        usual, host=where.host or usual.host, port=usual.port if where.port is None else where.port
    )
    plc = SoftPlc(rig, settings, plant, tell)
    await plc.start(pid)
    async with serve(plc, address) as (reached, fingerprint):
        section = settings.model_dump(exclude_unset=True)
        if reached != settings.address or settings.server_certificate:
            section = {key: value for key, value in section.items() if key not in _FOR_THE_REAL_SERVER}
            section["url"] = str(reached)
            section |= {} if settings.security == "none" else {"server_certificate": fingerprint}
        yield plc, StandIn(rig, section, str(reached))


def _plain_nodes(rig: Rig) -> OpcUaSettings:
    def nodes(*keys: str) -> dict[str, object]:
        return {key: {"path": f"PLC/Loop/{key.title()}"} for key in keys}

    return OpcUaSettings.model_validate(
        {"kind": "opcua", "url": f"{SCHEME}://{LOOPBACK}"}
        | nodes("sensor", "actuator", "manual", "heartbeat", "setpoint")
        | {"gains": gain_format(rig) | nodes("kp", "ti", "td")}
    )
