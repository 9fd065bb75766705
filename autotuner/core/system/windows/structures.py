"""The C structures that we pass, with the fields of their definitions in order."""

import ctypes
from ctypes.wintypes import DWORD, HANDLE, INT, LPCWSTR, LPVOID, UINT, ULONG


class WindowClass(ctypes.Structure):
    """WNDCLASSW."""

    _fields_ = (
        ("style", UINT),
        ("procedure", LPVOID),
        ("class_extra", INT),
        ("window_extra", INT),
        ("instance", HANDLE),
        ("icon", HANDLE),
        ("cursor", HANDLE),
        ("background", HANDLE),
        ("menu", LPCWSTR),
        ("name", LPCWSTR),
    )


class Reason(ctypes.Structure):
    """REASON_CONTEXT, with room for the longer member of its union."""

    _fields_ = (("version", ULONG), ("flags", DWORD), ("text", LPCWSTR), ("room", LPVOID * 2))


class Throttling(ctypes.Structure):
    """PROCESS_POWER_THROTTLING_STATE."""

    _fields_ = (("version", ULONG), ("controlled", ULONG), ("enabled", ULONG))
