"""The daemon, from start to stop."""

import asyncio
import gc
import logging
import sys
from collections.abc import Collection
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

from autotuner.core.errors import AutotunerError
from autotuner.daemon import intake, systemd
from autotuner.daemon.announcement import Announcement
from autotuner.daemon.audience import Audience, Hear, Sender
from autotuner.daemon.commands import CommandQueue
from autotuner.daemon.page import Page
from autotuner.daemon.publisher import Publisher
from autotuner.daemon.roster import Roster
from autotuner.daemon.served_rig import ServedRig
from autotuner.daemon.uplink import Uplink
from autotuner.design.assessment import warm_up
from autotuner.mqtt.broker import Broker
from autotuner.mqtt.link import Message
from autotuner.mqtt.topics import Topics
from autotuner.runtime.workers import Workers
from autotuner.store.archive import Archive

_log = logging.getLogger(__name__)
_CATCH_UP_EVERY = 5.0
_GOODBYE = 3.0  # seconds for the last results; what is not sent by then stays in the outbox


@dataclass(frozen=True)
class Options:
    workers: int = 1
    telemetry_rate: float = 2.0
    discovery_prefix: str | None = None
    """Home Assistant's; None announces nothing."""


async def serve(
    roster: Roster,
    broker: Broker | None,
    topics: Topics,
    options: Options,
    stop: asyncio.Event,
    page: Page | None = None,
) -> None:
    """Serves until `stop` is set, then aborts every job and hands each rig back."""
    for cause in roster.invalid.values():
        _log.error("not served: %s", cause.message)
    queues: dict[str, CommandQueue] = {}
    route = partial(_route, queues, topics)
    # The page is heard from the start, so that a rig which shows as idle takes commands.
    with Workers(options.workers) as workers, page.commanding(topics, route) if page else nullcontext():
        workers.submit(warm_up)
        async with Archive() as archive:
            uplink = None
            if broker:
                announcement = Announcement(roster, topics, options.discovery_prefix)
                uplink = Uplink(broker, topics, archive, announcement.withdraw_former)
                announcement.make(uplink.keep)
            for place, rig in enumerate(roster.rigs):
                audiences: list[Audience] = [page.audience(rig)] if page else []
                audiences += [Publisher(rig.name, uplink, options.telemetry_rate)] if uplink else []
                result_topic = topics.of(rig.name, "result") if uplink else None
                served = ServedRig(rig, audiences, archive, workers, result_topic, place / len(roster.rigs))
                topic = topics.of(rig.name, "command")
                queues[topic] = CommandQueue(served, topic, archive)
                await queues[topic].open()
            _favour_sampling()
            await _work(queues.values(), uplink, route, archive, stop)
            await archive.catch_up()


async def _work(
    queues: Collection[CommandQueue],
    uplink: Uplink | None,
    route: Hear,
    archive: Archive,
    stop: asyncio.Event,
) -> None:
    async with asyncio.TaskGroup() as tasks:
        talking = [tasks.create_task(uplink.run(partial(route, uplink)))] if uplink else []
        chores = [tasks.create_task(systemd.feed_watchdog()), tasks.create_task(_catch_up(archive))]
        working = [tasks.create_task(queue.run()) for queue in queues]
        systemd.notify("READY=1")
        _log.info("serving %s", ", ".join(queue.name for queue in queues))
        await stop.wait()
        systemd.notify("STOPPING=1")
        for queue in queues:
            queue.close()
        await asyncio.wait(working)
        if uplink:
            uplink.close()
            await asyncio.wait(talking, timeout=_GOODBYE)
        for task in (*talking, *chores):
            task.cancel()


def _route(queues: dict[str, CommandQueue], topics: Topics, sender: Sender, message: Message) -> None:
    if queue := queues.get(message.topic):
        queue.hear(sender, message)
    elif message.topic.startswith(f"{topics.prefix}/") and message.topic.endswith("/command"):
        unknown = AutotunerError("unknown_rig", f"node {topics.node} serves no such rig")
        sender.answer(message, intake.refusal(message, unknown))


async def _catch_up(archive: Archive) -> None:
    while True:
        await asyncio.sleep(_CATCH_UP_EVERY)
        await archive.catch_up()


def _favour_sampling() -> None:
    gc.collect()
    gc.freeze()  # a full collection would otherwise walk every imported module between two samples
    sys.setswitchinterval(0.0005)  # how long a busy thread may keep the event loop waiting
