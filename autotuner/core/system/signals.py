"""The ways in which a process is told to stop."""

import faulthandler
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

if sys.platform == "win32":
    from autotuner.core.system.windows import notices

    _KEYS: dict[int, notices.Notice] = {signal.SIGINT: "interrupt", signal.SIGBREAK: "break"}
    STOPPING: list[int] = [signal.SIGINT, signal.SIGTERM, signal.SIGBREAK]
    SUSPENDING: list[int] = []
else:
    STOPPING: list[int] = [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT]
    # Ctrl-Z would leave the actuator on with nobody watching.
    SUSPENDING: list[int] = [signal.SIGTSTP, signal.SIGTTOU]


@contextmanager
def before_the_end(get_ready: Callable[[], None]) -> Iterator[None]:
    """For the ends that are no signal: on Windows, a closing console, logging off and shutting down.

    `get_ready` is called on another thread. The process is ended when it returns, or after 5 s.
    """
    with ExitStack() as stack:
        if sys.platform == "win32":
            stack.enter_context(notices.listening("end", get_ready))
        yield


def pressed_for_time() -> bool:
    """Whether this process will be ended or suspended within seconds, ready or not."""
    if sys.platform == "win32":
        return notices.answering("end") or notices.answering("sleep")
    else:  # noqa: RET505
        return False


@contextmanager
def overheard(number: int, catch: Callable[[int], None]) -> Iterator[None]:
    """`catch` gets a stopping signal in place of its handler. For threads that may not set one: all but the main."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            # `faulthandler` may take a signal from any thread, and writes to a pipe when that comes.
            reading, writing = os.pipe()
            listener = threading.Thread(
                target=_listen, args=(reading, partial(catch, number)), name="autotuner-signal", daemon=True
            )
            listener.start()
            stack.callback(listener.join)
            stack.callback(os.close, writing)
            faulthandler.register(number, writing, all_threads=False)
            stack.callback(faulthandler.unregister, number)
        elif number in _KEYS:  # no other comes from outside
            stack.enter_context(notices.listening(_KEYS[number], partial(catch, number)))
        yield


def _listen(pipe: int, catch: Callable[[], None]) -> None:
    with os.fdopen(pipe, "rb") as heard:
        if heard.read(1):
            catch()
        heard.read()


def send_to_self(number: int) -> None:
    if sys.platform == "win32":
        signal.raise_signal(number)  # `os.kill` would end the process, whatever its handlers
    else:
        os.kill(os.getpid(), number)


def end_within(seconds: int) -> None:
    """Ends this process then, whatever it is waiting for. A later call does not put that off."""
    if sys.platform == "win32":
        timer = threading.Timer(seconds, os._exit, [1])
        timer.daemon = True
        timer.start()
    else:
        signal.alarm(signal.alarm(0) or seconds)
