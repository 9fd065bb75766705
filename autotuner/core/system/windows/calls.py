"""The functions that we call, with their types. The libraries are our own instances, which no other code sees."""

import ctypes
import sys
from collections.abc import Callable
from ctypes.wintypes import ATOM, BOOL, DWORD, HANDLE, INT, LPARAM, LPCWSTR, LPVOID, UINT, WPARAM
from typing import Any

assert sys.platform == "win32"

_kernel, _user, _media = (
    ctypes.WinDLL(name, use_last_error=True) for name in ("kernel32", "user32", "winmm")
)
_MESSAGE = HANDLE, UINT, WPARAM, LPARAM  # the window, the message and its two parameters

ConsoleHandler = ctypes.WINFUNCTYPE(BOOL, DWORD)
WindowProcedure = ctypes.WINFUNCTYPE(LPARAM, *_MESSAGE)


def _declared(library: ctypes.CDLL, name: str, result: Any, *arguments: Any) -> Callable[..., Any]:
    function = library[name]
    function.restype, function.argtypes = result, arguments
    return function


def failure() -> OSError:
    """Why this thread's last call failed."""
    return ctypes.WinError(ctypes.get_last_error())


CloseHandle = _declared(_kernel, "CloseHandle", BOOL, HANDLE)
CreateMutex = _declared(_kernel, "CreateMutexW", HANDLE, LPVOID, BOOL, LPCWSTR)
GetConsoleMode = _declared(_kernel, "GetConsoleMode", BOOL, HANDLE, LPVOID)
GetCurrentProcess = _declared(_kernel, "GetCurrentProcess", HANDLE)
GetModuleHandle = _declared(_kernel, "GetModuleHandleW", HANDLE, LPCWSTR)
MoveFileEx = _declared(_kernel, "MoveFileExW", BOOL, LPCWSTR, LPCWSTR, DWORD)
OpenMutex = _declared(_kernel, "OpenMutexW", HANDLE, DWORD, BOOL, LPCWSTR)
PowerClearRequest = _declared(_kernel, "PowerClearRequest", BOOL, HANDLE, INT)
PowerCreateRequest = _declared(_kernel, "PowerCreateRequest", HANDLE, LPVOID)
PowerSetRequest = _declared(_kernel, "PowerSetRequest", BOOL, HANDLE, INT)
SetConsoleCtrlHandler = _declared(_kernel, "SetConsoleCtrlHandler", BOOL, ConsoleHandler, BOOL)
SetPriorityClass = _declared(_kernel, "SetPriorityClass", BOOL, HANDLE, DWORD)
SetProcessInformation = _declared(_kernel, "SetProcessInformation", BOOL, HANDLE, INT, LPVOID, DWORD)
SetProcessShutdownParameters = _declared(_kernel, "SetProcessShutdownParameters", BOOL, DWORD, DWORD)

CreateWindowEx = _declared(
    _user, "CreateWindowExW", HANDLE, DWORD, LPCWSTR, LPCWSTR, DWORD, *[INT] * 4, *[HANDLE] * 3, LPVOID
)
DefWindowProc = _declared(_user, "DefWindowProcW", LPARAM, *_MESSAGE)
DispatchMessage = _declared(_user, "DispatchMessageW", LPARAM, LPVOID)
GetMessage = _declared(_user, "GetMessageW", BOOL, LPVOID, HANDLE, UINT, UINT)
PostThreadMessage = _declared(_user, "PostThreadMessageW", BOOL, DWORD, UINT, WPARAM, LPARAM)
RegisterClass = _declared(_user, "RegisterClassW", ATOM, LPVOID)
RegisterSuspendResumeNotification = _declared(
    _user, "RegisterSuspendResumeNotification", HANDLE, HANDLE, DWORD
)

timeBeginPeriod = _declared(_media, "timeBeginPeriod", UINT, UINT)
timeEndPeriod = _declared(_media, "timeEndPeriod", UINT, UINT)
