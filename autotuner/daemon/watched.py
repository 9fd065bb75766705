"""A tune from the command line, on the live page: its rig is busy, so the page can only abort."""

import asyncio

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

    audience.changed(State(state=STARTING))
    try:
        with page.commanding(Topics(), hear):
            observers = Observers(observer, audience, _Stages(audience))
            result = await tune(rig, observer=observers, abort=abort, **options)
        audience.concluded(result, stored=False)
        return result
    finally:
        audience.changed(State(state="idle"))


class _Stages(Observer):
    def __init__(self, audience: Audience) -> None:
        self._audience = audience

    def progressed(self, progress: Progress) -> None:
        self._audience.changed(State.of(progress))
