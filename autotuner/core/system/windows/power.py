"""Asking Windows to stay awake and to keep time."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from autotuner.core.system.windows import calls
from autotuner.core.system.windows.structures import Reason, Throttling

assert sys.platform == "win32"

_SIMPLE_STRING = 1  # POWER_REQUEST_CONTEXT_SIMPLE_STRING
_REQUESTS = (1, 3)  # PowerRequestSystemRequired, and PowerRequestExecutionRequired for Modern Standby
_TIMER_PERIOD = 1  # ms: the finest that is offered
_POWER_THROTTLING = 4  # ProcessPowerThrottling
_THROTTLED = 1 | 4  # PROCESS_POWER_THROTTLING_EXECUTION_SPEED and _IGNORE_TIMER_RESOLUTION


@contextmanager
def awake() -> Iterator[None]:
    """`powercfg /requests` shows the reason. If Windows refuses, sleep still gives its notice."""
    request = calls.PowerCreateRequest(ctypes.byref(Reason(0, _SIMPLE_STRING, "autotuner has a plant")))
    with ExitStack() as stack:
        stack.callback(calls.CloseHandle, request)
        for kind in _REQUESTS:
            if calls.PowerSetRequest(request, kind):
                stack.callback(calls.PowerClearRequest, request, kind)
        yield


@contextmanager
def fine_timers() -> Iterator[None]:
    """Or every wait is rounded up to 15.6 ms; on Windows 11 also whenever our window is out of sight."""
    never = Throttling(version=1, controlled=_THROTTLED, enabled=0)
    calls.SetProcessInformation(
        calls.GetCurrentProcess(), _POWER_THROTTLING, ctypes.byref(never), ctypes.sizeof(never)
    )
    calls.timeBeginPeriod(_TIMER_PERIOD)
    try:
        yield
    finally:
        calls.timeEndPeriod(_TIMER_PERIOD)
