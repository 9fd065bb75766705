"""What Windows tells a process before it ends or suspends it, which Python's signals do not carry.

Windows goes on as soon as the notice is answered, so a listener blocks until it is ready. The console's notices come
to a control handler. Those of the session and of power come only to a window, in a process that has loaded user32.dll
as Python does: so there is a hidden one. Both are set up once, since taking a handler away waits for one that runs.
"""

import atexit
import ctypes
import logging
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from ctypes.wintypes import LPVOID, MSG
from typing import Literal

from autotuner.core.system.windows import calls
from autotuner.core.system.windows.structures import WindowClass

assert sys.platform == "win32"

Notice = Literal["interrupt", "break", "end", "sleep"]

_log = logging.getLogger(__name__)
_NAME = "autotuner"
_KEYS: dict[int, Notice] = {0: "interrupt", 1: "break"}  # CTRL_C_EVENT, CTRL_BREAK_EVENT; the others end us
_WM_CLOSE, _WM_QUIT, _WM_ENDSESSION, _WM_POWERBROADCAST = 0x10, 0x12, 0x16, 0x218
_PBT_APMSUSPEND = 4
_DEVICE_NOTIFY_WINDOW_HANDLE = 0
_FIRST_TO_BE_ENDED = 0x3FF  # the highest shutdown level that an application may have

_listeners: list[tuple[Notice, Callable[[], None]]] = []
_starting, _started = threading.Lock(), threading.Event()
_answering: list[Notice] = []


@contextmanager
def listening(notice: Notice, listener: Callable[[], None]) -> Iterator[None]:
    """Listeners are called in turn, on a thread that is not the caller's."""
    with _starting:
        if not _started.is_set():
            _start()
    _listeners.append((notice, listener))
    try:
        yield
    finally:
        _listeners.remove((notice, listener))


def answering(notice: Notice) -> bool:
    """Whether Windows is waiting for its listeners."""
    return notice in _answering


def _tell(notice: Notice) -> bool:
    """Whether anyone listens."""
    listeners = [listener for wanted, listener in list(_listeners) if wanted == notice]
    _answering.append(notice)
    try:
        for listener in listeners:
            listener()
    finally:
        _answering.remove(notice)
    return bool(listeners)


def _on_console_event(event: int) -> bool:
    """False passes it on to the program's other handlers."""
    return _tell(_KEYS.get(event, "end")) and event in _KEYS


def _on_message(window: int, message: int, first: int, second: int) -> int:
    if message == _WM_CLOSE or (message == _WM_ENDSESSION and first):  # `taskkill` sends the former
        _tell("end")
        return 0
    if message == _WM_POWERBROADCAST and first == _PBT_APMSUSPEND:
        _tell("sleep")
    return int(calls.DefWindowProc(window, message, first, second))


_handler, _procedure = calls.ConsoleHandler(_on_console_event), calls.WindowProcedure(_on_message)


def _keep_window() -> None:
    instance = calls.GetModuleHandle(None)
    kind = WindowClass(procedure=ctypes.cast(_procedure, LPVOID), instance=instance, name=_NAME)
    try:
        calls.RegisterClass(ctypes.byref(kind))
        window = calls.CreateWindowEx(0, _NAME, _NAME, 0, 0, 0, 0, 0, None, None, instance, None)
        if not window:
            _log.warning(
                "logging off, shutting down or sleep will not hand the plant back: %s", calls.failure()
            )
            return
        # Without this, a computer with Modern Standby gives no notice.
        calls.RegisterSuspendResumeNotification(window, _DEVICE_NOTIFY_WINDOW_HANDLE)
    finally:
        _started.set()
    message = MSG()
    while calls.GetMessage(ctypes.byref(message), None, 0, 0) > 0:
        calls.DispatchMessage(ctypes.byref(message))


_window_thread = threading.Thread(target=_keep_window, name="autotuner-notices", daemon=True)


def _start() -> None:
    if not calls.SetConsoleCtrlHandler(_handler, True):
        _log.warning("closing the console will not hand the plant back: %s", calls.failure())
    # Before the launchers that started us, which take us with them when they are ended.
    calls.SetProcessShutdownParameters(_FIRST_TO_BE_ENDED, 0)
    _window_thread.start()
    _started.wait()


@atexit.register
def _stop() -> None:
    """A notice must not call into an interpreter that is gone."""
    if _started.is_set() and not _answering:
        calls.SetConsoleCtrlHandler(_handler, False)
        calls.PostThreadMessage(_window_thread.native_id, _WM_QUIT, 0, 0)
        _window_thread.join()
