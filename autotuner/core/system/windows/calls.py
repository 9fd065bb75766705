"""The functions that we call, with their types. The libraries are our own instances, which no other code sees."""

import ctypes
import sys
from collections.abc import Callable
from ctypes.wintypes import BOOL, DWORD, HANDLE
from typing import Any

assert sys.platform == "win32"

_kernel = ctypes.WinDLL("kernel32", use_last_error=True)


def _declared(library: ctypes.CDLL, name: str, result: Any, *arguments: Any) -> Callable[..., Any]:
    function = library[name]
    function.restype, function.argtypes = result, arguments
    return function


GetCurrentProcess = _declared(_kernel, "GetCurrentProcess", HANDLE)
SetPriorityClass = _declared(_kernel, "SetPriorityClass", BOOL, HANDLE, DWORD)
