"""Runs under wine: starts Python with these arguments in a new console, and does to it what each line of input says.

Wine delivers Ctrl-C itself. For the other acts this does what Windows is documented to do, in the time that it allows.
"""

import ctypes
import os
import subprocess
import sys
import threading
from ctypes.wintypes import BOOL, DWORD, HANDLE, LPVOID

CTRL_C, CTRL_BREAK, CTRL_CLOSE = range(3)
WM_CLOSE, WM_QUERYENDSESSION, WM_ENDSESSION, WM_POWERBROADCAST, PBT_APMSUSPEND = 0x10, 0x11, 0x16, 0x218, 4
ALL_ACCESS = 0x1FFFFF
TO_END, TO_SLEEP = 5000, 2000  # ms

kernel, user = ctypes.windll.kernel32, ctypes.windll.user32


def control(event, patience):
    """A new thread in the process calls its handlers."""
    routine = ctypes.cast(ctypes.windll.kernelbase.CtrlRoutine, LPVOID)  # at one address in every process
    process = HANDLE(kernel.OpenProcess(ALL_ACCESS, False, child.pid))
    thread = kernel.CreateRemoteThread(process, None, None, routine, LPVOID(event), 0, None)
    assert thread
    kernel.WaitForSingleObject(HANDLE(thread), patience)


def close():
    control(CTRL_CLOSE, TO_END)
    child.kill()


def send(message, parameter, patience):
    """To each of the process's windows."""

    @ctypes.WINFUNCTYPE(BOOL, HANDLE, LPVOID)
    def each(window, _):
        user.GetWindowThreadProcessId(HANDLE(window), ctypes.byref(owner := DWORD()))
        if owner.value == child.pid:
            user.SendMessageTimeoutW(HANDLE(window), message, LPVOID(parameter), None, 0, patience, None)
        return True

    user.EnumWindows(each, None)


def log_off(*, cancelled=False):
    send(WM_QUERYENDSESSION, 0, TO_END)
    send(WM_ENDSESSION, not cancelled, TO_END)
    if not cancelled:
        child.kill()


def sleep():
    send(WM_POWERBROADCAST, PBT_APMSUSPEND, TO_SLEEP)
    print("asleep", flush=True)


ACTS = {
    "ctrl-c": lambda: kernel.GenerateConsoleCtrlEvent(CTRL_C, 0),
    "ctrl-break": lambda: control(CTRL_BREAK, 0),
    "close": close,
    "log off": log_off,
    "cancel logging off": lambda: log_off(cancelled=True),
    "taskkill": lambda: send(WM_CLOSE, 0, TO_END),
    "sleep": sleep,
    "kill": lambda: child.kill(),
}


def obey():
    try:
        for line in sys.stdin:
            ACTS[line.strip()]()
    finally:
        child.kill()


kernel.FreeConsole()
assert kernel.AllocConsole()
unmoved = ctypes.WINFUNCTYPE(BOOL, DWORD)(lambda _: True)
kernel.SetConsoleCtrlHandler(unmoved, True)
child = subprocess.Popen([sys.executable, *sys.argv[1:]], stdin=subprocess.DEVNULL, stdout=1, stderr=2)
threading.Thread(target=obey, daemon=True).start()
os._exit(min(child.wait(), 255))
