"""What all simulated devices share."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from autotuner.core.control.targets import TARGETS
from autotuner.core.rigfile.rig import Rig
from autotuner_drivers.plc.program import Program

Tell = Callable[[str], None]
LOOPBACK = "127.0.0.1"


@dataclass(frozen=True)
class Where:
    """None is as in the rig file, if that is safe, or else whatever is free on this machine."""

    protocol: str | None = None
    host: str | None = None
    port: int | None = None
    link: Path | None = None


@dataclass(frozen=True)
class StandIn:
    rig: Rig
    """As given, but for what the stand-in needs outside its driver's section."""
    section: dict[str, Any]
    """The driver's keys that reach it."""
    address: str


def gain_format(rig: Rig) -> dict[str, object]:
    """That of a PLC which the rig file does not map itself."""
    in_percent = TARGETS[rig.controller.target or "ideal"].format.get("units") == "percent"
    return {"form": "ideal", "sensor_span": rig.sensor.span} if in_percent else {"form": "ideal"}


@asynccontextmanager
async def scanning(plc: Program) -> AsyncIterator[None]:
    scan = asyncio.create_task(plc.run(), name="plc scan")
    try:
        yield
    finally:
        scan.cancel()
        await asyncio.wait([scan])
        if not scan.cancelled():
            scan.result()
