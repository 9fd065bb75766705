"""Standing between a run and its observer: keeping the observer's faults out, and crossing threads."""

import asyncio
import logging
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from typing import Any, TypeVar

from autotuner.core.control.record import Sample
from autotuner.core.results.events import Found, Interim, Observer, Progress
from autotuner.runtime import virtual_time

_T = TypeVar("_T")
_log = logging.getLogger(__name__)
_BATCH = 200


class _Forwarder(Observer):
    def __init__(self, observer: Observer) -> None:
        self._observer = observer

    def _pass(self, call: Callable[..., None], *arguments: object) -> None:
        raise NotImplementedError

    def sampled(self, sample: Sample) -> None:
        self._pass(self._observer.sampled, sample)

    def progressed(self, progress: Progress) -> None:
        self._pass(self._observer.progressed, progress)

    def estimated(self, interim: Interim) -> None:
        self._pass(self._observer.estimated, interim)

    def warned(self, message: str) -> None:
        self._pass(self._observer.warned, message)

    def released(self) -> None:
        self._pass(self._observer.released)


class Isolated(_Forwarder):
    """A broken progress bar or a full disk must not disturb a plant. Only `taking_over` may stop a run."""

    _complained = False

    async def taking_over(self, found: Found) -> None:
        await self._observer.taking_over(found)

    def _pass(self, call: Callable[..., None], *arguments: object) -> None:
        try:
            call(*arguments)
        except Exception as error:
            if not self._complained:
                self._complained = True
                _log.warning("an observer of the run failed: %r", error)


class _AcrossThreads(_Forwarder):
    """Hands calls to the observer's own loop, in batches, since virtual time makes thousands a second."""

    def __init__(self, observer: Observer) -> None:
        super().__init__(observer)
        self._home = asyncio.get_running_loop()
        self._waiting: list[tuple[Callable[..., None], tuple[object, ...]]] = []

    async def taking_over(self, found: Found) -> None:
        self.flush()
        asyncio.run_coroutine_threadsafe(self._observer.taking_over(found), self._home).result()

    def _pass(self, call: Callable[..., None], *arguments: object) -> None:
        self._waiting.append((call, arguments))
        if len(self._waiting) >= _BATCH:
            self.flush()

    def flush(self) -> None:
        """Waits until they are delivered, so that an observer's abort is heard in time."""
        waiting, self._waiting = self._waiting, []

        async def deliver() -> None:
            for call, arguments in waiting:
                call(*arguments)

        asyncio.run_coroutine_threadsafe(deliver(), self._home).result()


async def in_thread(call: Callable[[], _T]) -> _T:
    """For a disk or a name server. Virtual time does not pass meanwhile, so there it is called at once."""
    if isinstance(asyncio.get_running_loop(), virtual_time.VirtualLoop):
        return call()
    return await asyncio.to_thread(call)


async def in_virtual_time(run: Callable[[Observer], Coroutine[Any, Any, _T]], observer: Observer) -> _T:
    """Runs on a virtual-time loop in a thread of its own. It may poll the caller's events, not await them."""
    across = _AcrossThreads(observer)
    outcome: Future[_T] = Future()

    def work() -> None:
        outcome.set_running_or_notify_cancel()
        try:
            value = virtual_time.run(run(across))
            across.flush()
            outcome.set_result(value)
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=work, name="autotuner-virtual-time", daemon=True).start()
    return await asyncio.wrap_future(outcome)
