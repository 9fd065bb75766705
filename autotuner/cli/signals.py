"""Signals ask for a stop; none of them, however many, cuts short the hand-back of a plant."""

import asyncio
import signal
import time
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from autotuner.core.system import event_loop
from autotuner.core.system.signals import STOPPING, SUSPENDING, before_the_end, end_within
from autotuner.runtime.signals import EXIT_PATIENCE, from_any_thread

_T = TypeVar("_T")
_GRACE = 15  # seconds to report the result, after a signal that came when the work was over
_asked: list[bool] = []  # not an event, whose lock a second signal's handler could wait for


def stop_was_asked() -> bool:
    """Whether a stopping signal has come, during any work or after it."""
    return bool(_asked)


def run_until_stopped(work: Callable[[asyncio.Event], Coroutine[Any, Any, _T]]) -> _T:
    """Runs `work`, whose event is set by a stopping signal. For a command's last act: the handlers stay."""
    stop = asyncio.Event()

    async def watched() -> _T:
        set_stop = from_any_thread(stop.set)

        def ask(*_: object) -> None:
            _asked.append(True)
            set_stop()

        def ask_and_wait() -> None:
            ask()
            time.sleep(EXIT_PATIENCE)  # the command ends the process sooner, once it has reported

        _handle(STOPPING, ask)
        _handle(SUSPENDING, signal.SIG_IGN)
        with before_the_end(ask_and_wait):
            return await work(stop)

    try:
        return event_loop.run(watched())
    finally:
        _handle(STOPPING, _end_soon)
        _handle(SUSPENDING, signal.SIG_DFL)


def _end_soon(*_: object) -> None:
    """An impatient second Ctrl-C must not lose the result, nor a blocked pipe keep us alive for ever."""
    _asked.append(True)
    end_within(_GRACE)


def _handle(numbers: list[int], handler: Callable[..., None] | signal.Handlers) -> None:
    for number in numbers:
        signal.signal(number, handler)
