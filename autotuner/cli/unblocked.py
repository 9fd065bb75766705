"""A standard error that never makes its writer wait, so that no terminal or pipe can stall sampling."""

import io
import os
import queue
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, suppress

_BACKLOG = 2000  # writes; later ones are dropped while nobody reads
_LAST_WORDS = 1.0  # seconds
_USUAL_COLUMNS = 80


class _Unblocked(io.TextIOBase):
    def __init__(self, descriptor: int, encoding: str) -> None:
        # Past Python's buffer, whose lock a stuck thread would still hold when the interpreter exits. `open` knows
        # a Windows console, which would take the bytes of `os.write` to be in its code page.
        self._raw, self._encoding = open(descriptor, "wb", buffering=0, closefd=False), encoding  # noqa: SIM115
        self.columns = _columns()
        self._terminal = os.isatty(descriptor)
        self._backlog: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._drain, name="autotuner-stderr", daemon=True)
        self._thread.start()

    def isatty(self) -> bool:
        return self._terminal

    def write(self, text: str) -> int:
        if self._backlog.qsize() < _BACKLOG:
            self._backlog.put(text)
        return len(text)

    def drained(self) -> bool:
        self._backlog.put(None)
        self._thread.join(_LAST_WORDS)
        return not self._thread.is_alive()

    def _drain(self) -> None:
        with self._raw:
            while (text := self._backlog.get()) is not None:
                data = text.encode(self._encoding, "replace")
                with suppress(OSError):
                    while data and (written := self._raw.write(data)):
                        data = data[written:]
                if self._terminal:
                    self.columns = _columns()


def columns() -> int:
    """The terminal's width. Within `unblocked_stderr` it is not asked: a console may make that wait too."""
    return sys.stderr.columns if isinstance(sys.stderr, _Unblocked) else _columns()


def _columns() -> int:
    with suppress(OSError):
        return os.get_terminal_size(2).columns or _USUAL_COLUMNS
    return _USUAL_COLUMNS


@contextmanager
def unblocked_stderr() -> Iterator[None]:
    """Within this, a thread does the writing to `sys.stderr`, for libraries' logs too."""
    try:
        stream = _Unblocked(sys.stderr.fileno(), sys.stderr.encoding)
    except (AttributeError, OSError):  # closed, or in memory: neither can block
        yield
        return
    try:
        with redirect_stderr(stream):
            yield
    finally:
        if not stream.drained():
            sys.stderr = stream  # still blocked: the result must not wait behind a message
