"""Signals, the end of the session and sleep wait for the hand-back of every plant, and then take their course."""

import asyncio
import atexit
import signal
import threading
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress
from typing import Any

from autotuner.core.system import power
from autotuner.core.system.signals import STOPPING, SUSPENDING, before_the_end, overheard, send_to_self

EXIT_PATIENCE = 40.0  # seconds that runs are waited for: longer than any hand-back


class _Runs:
    """The runs of this process that signals wait for, on whichever threads they are."""

    def __init__(self) -> None:
        self._changed = threading.Condition()  # reentrant, as a signal's handler may need it
        self._stops: list[Callable[[], None]] = []
        self._caught: list[int] = []
        self._ending = False

    def catch(self, number: int, *_: object) -> None:
        with self._changed:
            self._caught.append(number)
            for stop in self._stops:
                stop()

    @contextmanager
    def running(self, stop: Callable[[], None]) -> Iterator[None]:
        with self._changed:
            self._stops.append(stop)
            if self._caught or self._ending:
                stop()
        try:
            yield
        finally:
            with self._changed:
                self._stops.remove(stop)
                self._changed.notify_all()

    @property
    def stopping(self) -> bool:
        """Whether a signal is waiting for runs."""
        with self._changed:
            return bool(self._caught and self._stops)

    def due(self) -> list[int]:
        """The signals that no run holds up any more."""
        with self._changed:
            caught, self._caught = ([], self._caught) if self._stops else (self._caught, [])
        return caught

    def stop_all(self) -> None:
        """Returns when they have ended."""
        with self._changed:
            for stop in self._stops:
                stop()
            self._changed.wait_for(lambda: not self._stops, EXIT_PATIENCE)

    def end_all(self) -> None:
        """Those too that start from now on, since the process is about to be ended."""
        self._ending = True
        self.stop_all()


_runs, _holding = _Runs(), _Runs()
atexit.register(_runs.stop_all)  # for runs on daemon threads, which would die with the interpreter


@contextmanager
def _handled() -> Iterator[None]:
    """Only the main thread may set handlers."""
    before: dict[int, Any] = {}
    for number in (*STOPPING, *SUSPENDING):
        if signal.getsignal(number) not in (
            signal.SIG_IGN,
            None,
        ):  # as under nohup; or not Python's to restore
            before[number] = signal.signal(number, _runs.catch if number in STOPPING else signal.SIG_IGN)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def _overheard() -> Iterator[None]:
    with ExitStack() as stack:
        for number in STOPPING:
            if signal.getsignal(number) != signal.SIG_IGN:
                stack.enter_context(overheard(number, _runs.catch))
        yield


class _Shared:
    """A context that is entered by its first user, and left by its last."""

    def __init__(self, context: Callable[[], Any]) -> None:
        self._context, self._stack, self._users, self._lock = context, ExitStack(), 0, threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._stack.enter_context(self._context())
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._stack.close()


_on_the_main_thread, _on_other_threads = _Shared(_handled), _Shared(_overheard)
_until_the_end = _Shared(lambda: before_the_end(_runs.end_all))
_awake = _Shared(lambda: power.awake(_holding.stop_all))


def from_any_thread(call: Callable[[], None]) -> Callable[..., None]:
    """Gives what has the running loop make the call. It takes any arguments, so it can be a signal's handler."""
    loop = asyncio.get_running_loop()

    def ask(*_: object) -> None:
        with suppress(RuntimeError):  # the loop has just closed
            loop.call_soon_threadsafe(call)

    return ask


@contextmanager
def kept_awake(abort: asyncio.Event, warn: Callable[[str], None]) -> Iterator[None]:
    """For as long as a plant is held. If the computer says that it will sleep all the same, that sets `abort`."""

    def stop() -> None:
        abort.set()
        warn("this computer is going to sleep, so the plant is handed back")

    with _awake, _holding.running(from_any_thread(stop)):
        yield


@asynccontextmanager
async def deferred_signals(abort: asyncio.Event) -> AsyncIterator[None]:
    """A stopping signal sets `abort`, and takes its course once this block and all others like it have ended."""
    main = threading.current_thread() is threading.main_thread()
    try:
        with _until_the_end, _on_the_main_thread if main else _on_other_threads:
            with _runs.running(from_any_thread(abort.set)):
                yield
            while _runs.stopping:  # the caller must not go on to its next step as if nothing had come
                await asyncio.sleep(0.01)
    finally:
        if caught := _runs.due():
            for number in caught:
                _deliver(number, main=main)
            await asyncio.sleep(0)  # `asyncio.run` answers Ctrl-C by cancelling its task


def _deliver(number: int, *, main: bool) -> None:
    if main and callable(handler := signal.getsignal(number)):
        handler(number, None)  # not by the system, or a handler of the event loop's would run twice
    else:
        send_to_self(number)
