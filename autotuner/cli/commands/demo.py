"""`autotuner demo`."""

import asyncio
import os
import tempfile
from contextlib import AsyncExitStack

import typer

from autotuner.cli import output
from autotuner.cli.progress import ProgressLine
from autotuner.cli.signals import run_until_stopped
from autotuner.cli.summary import exit_status, summary
from autotuner.core.errors import Aborted, AutotunerError
from autotuner.core.results.result import Result
from autotuner.core.rigfile.loading import load_rig, shipped_dir
from autotuner.core.rigfile.rig import Rig
from autotuner.mqtt.broker import Broker
from autotuner.mqtt.messages import ONLINE, Command
from autotuner.mqtt.topics import Topics

_RIGS = ("water-tanks", "mass-spring-damper", "thermal-delay", "cold-heater")
_TOPICS = Topics("demo")


def register(app: typer.Typer) -> None:
    app.command()(demo)


def demo(as_json: output.JsonFlag = False) -> None:
    """Through an embedded broker and a daemon, tune the shipped rigs, and a heater over Modbus TCP."""
    rigs = [load_rig(shipped_dir() / f"{name}.toml") for name in _RIGS]
    with tempfile.TemporaryDirectory() as folder:
        os.environ["AUTOTUNER_STATE_DIR"] = folder  # the user's history and latches stay as they are
        results = run_until_stopped(lambda stop: _demonstrate(rigs, stop, as_json))
    if as_json:
        output.print_json({"results": results})
    raise typer.Exit(min(filter(None, map(exit_status, results)), default=output.DONE))


async def _demonstrate(rigs: list[Rig], stop: asyncio.Event, as_json: bool) -> list[Result]:
    from autotuner.daemon.embedded import embedded_broker
    from autotuner.daemon.roster import Roster
    from autotuner.daemon.service import Options, serve

    async with embedded_broker(0) as broker, AsyncExitStack() as devices:
        rigs = [*rigs, await _heater_behind_a_plc(devices)]
        output.note(f"an embedded broker and a daemon are running on {broker}")
        daemon = asyncio.create_task(serve(Roster(rigs), broker, _TOPICS, Options(), stop))
        client = asyncio.create_task(_command(rigs, broker, as_json))
        await asyncio.wait([daemon, client], return_when=asyncio.FIRST_COMPLETED)
        stop.set()
        interrupted = client.cancel()
        await daemon
        if interrupted:
            raise Aborted("aborted", "stopped on request")
        return client.result()


async def _heater_behind_a_plc(devices: AsyncExitStack) -> Rig:
    """Modbus needs real time, for which the shipped rigs are too slow, or sampled too fast for a busy computer."""
    from autotuner.rehearsal.offer import Where, offer
    from autotuner.rehearsal.plants import heater

    rig = heater()
    offered = await devices.enter_async_context(offer(rig, rig, Where("modbus-tcp"), lambda _: None))
    output.note(f"{rig.name} runs in real time, behind a PLC on {offered.address}")
    return offered.rig


async def _command(rigs: list[Rig], broker: Broker, as_json: bool) -> list[Result]:
    from autotuner.mqtt import remote

    async with remote.subscribed(broker, _TOPICS.status) as link, asyncio.timeout(30):
        while (await link.receive()).payload != ONLINE.encode():
            pass
    results = []
    for rig in rigs:
        command = Command(id="1", action="tune")
        output.note(f"\n{_TOPICS.of(rig.name, 'command')} ← {command.model_dump_json(exclude_unset=True)}")
        reply = await remote.order(broker, _TOPICS, rig.name, command)
        if not reply.run:
            raise AutotunerError("refused", f"{rig.name}: {reply.error}")
        progress = ProgressLine(rig.name)
        results.append(await remote.follow(broker, _TOPICS, rig.name, reply.run, progress))
        progress.close()
        if not as_json:
            output.say(summary(results[-1], rig.actuator.unit, rig.sensor.unit))
    return results
