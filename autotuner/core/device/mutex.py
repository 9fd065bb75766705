"""A name that only one holder on this machine can have, and that cannot outlive its process."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager

from autotuner.core.system import lock

_ours: set[str] = set()


@contextmanager
def held(name: str) -> Iterator[None]:
    """Raises `OSError` with EADDRINUSE if another has it."""
    with lock.held(_key(name)):
        _ours.add(name)
        try:
            yield
        finally:
            _ours.discard(name)


def is_held(name: str) -> bool:
    return lock.is_held(_key(name))


def holder(name: str) -> str:
    if name in _ours:
        return "another run in this process"
    return f"process {pid}" if (pid := lock.holder(_key(name))) else "another process"


def _key(name: str) -> str:
    """Every release must come to the same one."""
    return f"autotuner-{hashlib.sha256(os.fsencode(name)).hexdigest()}"
