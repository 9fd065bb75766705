"""Standard output and standard error."""

import errno
import io
import sys


def write_utf8() -> None:
    """Windows would write a file or a pipe in its code page, which lacks most of a result's symbols."""
    if sys.platform == "win32":
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(encoding="utf-8", errors=stream.errors)


def reader_is_gone(error: OSError) -> bool:
    return isinstance(error, BrokenPipeError) or (sys.platform == "win32" and error.errno == errno.EINVAL)
