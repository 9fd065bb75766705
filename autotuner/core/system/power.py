"""A computer that sleeps guards no plant."""

import logging
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from autotuner.core.system.processes import reap

if sys.platform == "win32":
    from autotuner.core.system.windows import notices, power

_log = logging.getLogger(__name__)


@contextmanager
def awake(before_sleep: Callable[[], None]) -> Iterator[None]:
    """Keeps Windows and macOS from sleeping for lack of input.

    If Windows is put to sleep all the same, `before_sleep` is called on another thread, and has about 2 s.
    """
    with ExitStack() as stack:
        if sys.platform == "win32":
            stack.enter_context(power.awake())
            stack.enter_context(power.fine_timers())
            stack.enter_context(notices.listening("sleep", before_sleep))
        elif sys.platform == "darwin":
            command = ["caffeinate", "-i", "-s", "-w", str(os.getpid())]
            try:
                stack.callback(
                    reap, subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True)
                )
            except OSError as error:
                _log.warning("this computer may go to sleep during the run: %s", error)
        yield


def time_asleep() -> float:
    """How long this computer has slept since it started, as far as the event loop's clock leaves that out."""
    if sys.platform == "linux":
        return time.clock_gettime(time.CLOCK_BOOTTIME) - time.monotonic()
    elif sys.platform == "darwin":  # noqa: RET505
        return time.clock_gettime(time.CLOCK_MONOTONIC_RAW) - time.monotonic()
    else:
        return 0.0
