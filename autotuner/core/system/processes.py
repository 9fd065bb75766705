"""Child processes, which nothing that is typed at the parent's terminal reaches.

Ctrl-C is for the parent, which has a plant to hand back. A child must end when its standard input closes: then it
cannot outlive even a parent that is killed.
"""

import os
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress

if sys.platform == "win32":
    from autotuner.core.system.windows import calls

    # A hidden console of its own. With none at all, a virtual environment's launcher would open a window.
    _OWN_CONSOLE = subprocess.CREATE_NO_WINDOW
else:
    _OWN_CONSOLE = 0

Child = subprocess.Popen[bytes]
_NICENESS = 5  # about a third of the processor time that a busy parent gets


def start_module(module: str, *arguments: str) -> Child:
    """Starts `python -P -m module arguments`, with binary pipes to its standard input and output."""
    return start_python("-m", module, *arguments)


def start_python(*arguments: str, variables: Mapping[str, str] | None = None) -> Child:
    """The same for any arguments of Python's. `variables` are added to the environment."""
    return subprocess.Popen(
        [sys.executable, "-P", *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, **(variables or {})},
        start_new_session=sys.platform != "win32",
        creationflags=_OWN_CONSOLE,
    )


def reap(child: Child) -> None:
    """Kills the child if it still runs, waits for it, and closes its pipes."""
    child.kill()
    child.wait()
    for pipe in (child.stdin, child.stdout):
        with suppress(OSError):
            if pipe:
                pipe.close()


def lower_priority() -> None:
    """Of this process, so that it gives way to the one that samples."""
    if sys.platform == "win32":
        calls.SetPriorityClass(calls.GetCurrentProcess(), subprocess.BELOW_NORMAL_PRIORITY_CLASS)
    else:
        os.nice(_NICENESS)
