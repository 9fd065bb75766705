"""A tune from the command line, on the live page: its rig is busy, so the page can only abort."""

import asyncio
from contextlib import suppress

from autotuner.core.control.pid import Pid
from autotuner.core.errors import AutotunerError
from autotuner.core.results.events import Observer, Progress
from autotuner.core.results.result import Result
from autotuner.core.rigfile.rig import Rig
from autotuner.daemon import intake
from autotuner.daemon.audience import Audience, Sender
from autotuner.daemon.page import Page
from autotuner.mqtt.link import Message
from autotuner.mqtt.messages import STARTING, Reply, State
from autotuner.mqtt.topics import Topics
from autotuner.run.tune import tune
from autotuner.runtime.observers import Observers
from autotuner.store.archive import Archive
from autotuner.store.database import StoreError


async def tune_on_page(
    page: Page, rig: Rig, *, observer: Observer, abort: asyncio.Event, **options: bool
) -> Result:
    """As `tune`."""
    audience = page.audience(rig)

    def hear(sender: Sender, message: Message) -> None:
        try:
            if intake.is_abort(message):
                abort.set()
            if (command := intake.read(message)).action != "abort":
                raise AutotunerError("busy", "a run is on this rig: wait for its result, or abort it")
            sender.answer(message, Reply(id=command.id, ok=True))
        except AutotunerError as error:
            sender.answer(message, intake.refusal(message, error))

    stages = _Stages(audience, await _latest_gains(rig))
    stages.progressed(Progress(STARTING, 0.0, None))
    try:
        with page.commanding(Topics(), hear):
            result = await tune(rig, observer=Observers(observer, audience, stages), abort=abort, **options)
        audience.concluded(result, stored=False)
        return result
    finally:
        audience.changed(State(state="idle", gains=await _latest_gains(rig)))


async def _latest_gains(rig: Rig) -> Pid | None:
    async with Archive() as archive:
        with suppress(StoreError):
            return await archive.call(lambda history: history.latest_gains(rig.name))
    return None


class _Stages(Observer):
    def __init__(self, audience: Audience, gains: Pid | None) -> None:
        self._audience, self._gains = audience, gains

    def progressed(self, progress: Progress) -> None:
        self._audience.changed(State.of(progress, None, self._gains))
