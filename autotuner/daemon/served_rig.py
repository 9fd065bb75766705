"""One rig in the daemon: its one job, its latch and its state."""

import asyncio
import logging
import time
from collections.abc import Sequence
from contextlib import suppress

from autotuner.core.control.pid import Pid
from autotuner.core.device.plugins import create_driver
from autotuner.core.errors import AutotunerError
from autotuner.core.results.events import Found, Observer, Progress
from autotuner.core.results.result import Failure, Result
from autotuner.core.rigfile.loading import amend
from autotuner.core.rigfile.rig import Rig
from autotuner.core.rigfile.secrets import Secrets
from autotuner.daemon.audience import Audience
from autotuner.daemon.trip import TripState
from autotuner.gains import installation
from autotuner.mqtt.messages import STARTING, Command, State
from autotuner.run.job import Job
from autotuner.run.tune import carry_out
from autotuner.runtime.observers import Observers
from autotuner.runtime.workers import Workers
from autotuner.safety.lock import locked
from autotuner.store.archive import Archive
from autotuner.store.database import StoreError

_log = logging.getLogger(__name__)
_STATE_EVERY = 1.0  # seconds, within a stage
_LONGEST_ROUND = 0.1  # seconds that a take-over may be put off


class ServedRig(Observer):
    """`obey` and `tend` must not overlap. `phase`, from 0 to 1, is the rig's turn among the daemon's rigs."""

    def __init__(
        self,
        rig: Rig,
        audiences: Sequence[Audience],
        archive: Archive,
        workers: Workers,
        result_topic: str | None,
        phase: float,
    ) -> None:
        self.rig, self._audiences, self._archive, self._workers = rig, audiences, archive, workers
        self._result_topic, self._phase = result_topic, phase
        self._observer = Observers(self, *audiences)
        self._job: asyncio.Task[None] | None = None
        self._abort = asyncio.Event()
        self._trip = TripState(rig, archive, self._observer)
        self._gains: Pid | None = None
        self._run = self._stage = ""
        self._shown_at = 0.0

    async def open(self) -> None:
        await self._trip.load()
        await self._look_up_gains()
        for audience in self._audiences:
            await audience.recall()
        self._show_rest()

    def abort(self) -> None:
        self._abort.set()

    async def close(self) -> None:
        self.abort()
        if self._job:
            await self._job

    async def tend(self) -> None:
        """Ends any run that was left on the rig, by this daemon or by another process."""
        if self._job:
            return
        before = self._trip.cause, self._gains
        for ending in await self._trip.refresh():
            self._publish(ending.result)
        await self._look_up_gains()
        if (self._trip.cause, self._gains) != before:
            self._show_rest()

    async def obey(self, command: Command) -> str | None:
        """Gives the id of the run concerned, or raises the reason for refusing."""
        if command.action == "abort":
            self.abort()
            return self._run if self._job else None
        if command.action in ("apply", "rollback") and not self.rig.remote.apply:
            raise AutotunerError(
                "not_allowed", "the rig file does not allow this: it needs remote.apply = true"
            )
        if self._job:
            raise AutotunerError("busy", f"run {self._run} is on this rig: wait for its result, or abort it")
        # Now, so that an abort which comes before the run has begun is not lost.
        self._abort = asyncio.Event()
        await self.tend()
        if command.action == "reset":
            await self._trip.reset()
            self._show_rest()
            return None
        if cause := self._trip.cause:
            raise AutotunerError("tripped", f"check the rig, then send reset; it tripped: {cause.message}")
        if command.action in ("apply", "rollback"):
            self._run = ""
            try:
                return await self._write_gains(command)
            finally:
                self._show_rest()
        return await self._start(command)

    async def _write_gains(self, command: Command) -> str | None:
        async with locked(create_driver(self.rig.driver), self.rig):
            if command.action == "rollback":
                await installation.rollback(self.rig, observer=self._observer, abort=self._abort)
                _log.info("%s: the gains were rolled back", self.rig.name)
                return None
            stored = await self._archive.call(lambda history: history.latest(self.rig.name, with_gains=True))
            assert stored.result
            result = await installation.apply(
                self.rig, stored.result, stored, observer=self._observer, abort=self._abort
            )
        _log.info("%s: the gains of run %s were applied", self.rig.name, result.id)
        with suppress(StoreError):
            await self._archive.call(lambda history: history.revise(result))
        await self._look_up_gains()
        for audience in self._audiences:
            audience.concluded(result, stored=False)
        return result.id

    async def _start(self, command: Command) -> str:
        if command.at not in (None, level := self.rig.level):
            named = "none" if level is None else self.rig.sensor.show(level)
            raise AutotunerError(
                "not_allowed",
                f"a command may ask only for the level that the rig file names, which is {named}",
            )
        rig = amend(self.rig, spec=command.spec.model_dump(exclude_unset=True)) if command.spec else self.rig
        if rig.spec.levels not in ((), self.rig.spec.levels) or rig.level != self.rig.level:
            raise AutotunerError(
                "not_allowed",
                "a command may ask only for the spec.step_from or spec.range that the rig file names",
            )
        job = Job(
            rig,
            observer=self._observer,
            abort=self._abort,
            workers=self._workers,
            archive=self._archive,
            topic=self._result_topic,
            latches=True,
        )
        job.earlier = await self._last_gains() if command.action == "verify" else None
        await job.lock.acquire()
        self._run = job.id
        self.progressed(Progress(STARTING, 0.0, None))
        self._job = asyncio.create_task(self._work(job), name=f"run of {rig.name}")
        return job.id

    async def _last_gains(self) -> Result:
        run = await self._archive.call(lambda history: history.latest(self.rig.name, with_gains=True))
        if run.result is None or run.result.model is None:
            raise AutotunerError("no_gains", f"run {run.id} gave no gains to verify: tune first")
        return run.result

    async def _work(self, job: Job) -> None:
        try:
            ending = await carry_out(job)
            self._trip.trip(ending.result.error if ending.tripped else None)
            await self._look_up_gains()
            self._publish(ending.result)
        except Exception as error:
            _log.exception("%s: run %s failed unexpectedly", self.rig.name, job.id)
            self._trip.trip(Failure.of(error))
        finally:
            job.lock.release()
            self._job = None
            self._show_rest()

    async def _look_up_gains(self) -> None:
        with suppress(StoreError):
            self._gains = await self._archive.call(lambda history: history.latest_gains(self.rig.name))

    def _publish(self, result: Result) -> None:
        for audience in self._audiences:
            audience.concluded(result, stored=result.id not in self._archive.unsaved)
        level = logging.ERROR if result.outcome == "failed" else logging.INFO
        detail = result.error.message if result.error else f"meets spec: {result.meets_spec}"
        _log.log(level, "%s: run %s %s: %s", self.rig.name, result.id, result.outcome, detail)

    async def taking_over(self, found: Found) -> None:
        """Starts the run's clock in its turn, so that rigs commanded together do not queue at every sample."""
        round_time = min(self.rig.controller.sample_time, _LONGEST_ROUND)
        await asyncio.sleep((self._phase * round_time - time.monotonic()) % round_time)

    def progressed(self, progress: Progress) -> None:
        if progress.stage == self._stage and time.monotonic() - self._shown_at < _STATE_EVERY:
            return
        self._show(State.of(progress, self._run or None, self._gains))

    def warned(self, message: str) -> None:
        _log.warning("%s: %s", self.rig.name, Secrets.of(self.rig.driver).out_of_text(message))

    def _show_rest(self) -> None:
        cause = self._trip.cause
        self._show(State(state="tripped" if cause else "idle", error=cause, gains=self._gains))

    def _show(self, state: State) -> None:
        self._stage, self._shown_at = state.state, time.monotonic()
        for audience in self._audiences:
            audience.changed(state)
