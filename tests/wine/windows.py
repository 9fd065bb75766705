"""Python for Windows, as `install.py` has set it up in $WINE_FOLDER."""

import os
import subprocess
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.peers.command import Ended

FOLDER = Path(os.environ["WINE_FOLDER"]).absolute()
PYTHON = FOLDER / "python" / "python.exe"
PATIENCE = 180  # seconds
# A crash must not wait for a debugger.
WINE = {"WINEPREFIX": str(FOLDER / "prefix"), "WINEDEBUG": "-all", "WINEDLLOVERRIDES": "winedbg.exe="}


def spelt(path):
    return f"Z:{path}".replace("/", "\\")


class Process:
    """In a console of its own, with its output redirected."""

    def __init__(self, popen):
        self.popen = popen

    def suffer(self, act):
        """One of `desktop.ACTS`."""
        print(act, file=self.popen.stdin, flush=True)

    def line(self):
        return self.popen.stdout.readline().rstrip()

    def ended(self):
        """Its children have ended too, or they would keep its standard error open."""
        keys, self.popen.stdin = self.popen.stdin, None
        with keys:
            out, err = self.popen.communicate(timeout=PATIENCE)
        assert "Traceback" not in err or "KeyboardInterrupt" in err, err
        return Ended(self.popen.returncode, out, err)


@contextmanager
def wine():
    """Its services are started first: they would inherit a test's pipes, and keep them open."""
    nowhere = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    subprocess.run(["wineserver", "--persistent"], env=os.environ | WINE, check=True, **nowhere)
    try:
        subprocess.run(["wine", "wineboot"], env=os.environ | WINE, check=True, **nowhere)
        yield
    finally:
        subprocess.run(["wineserver", "--kill"], env=os.environ | WINE, check=True)


@contextmanager
def python(*arguments):
    state = os.environ["AUTOTUNER_STATE_DIR"]
    variables = os.environ | WINE | {"AUTOTUNER_STATE_DIR": state and spelt(state)}
    command = ["wine", PYTHON, spelt(Path(__file__).with_name("desktop.py")), *map(str, arguments)]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, env=variables, encoding="utf-8", **pipes) as popen:
        yield Process(popen)  # if it still runs after this, the end of its input kills it


def started(*arguments):
    return python("-m", "autotuner", *arguments)


def run(*arguments):
    with started(*arguments) as process:
        return process.ended()


def script(text):
    with python("-c", text) as process:
        return process.ended()


def running(word):
    """How many processes of this Python have the word in their command."""
    count = 0
    for path in Path("/proc").glob("[0-9]*/cmdline"):
        with suppress(OSError):
            command = path.read_bytes().decode(errors="replace")
            count += command.startswith(spelt(PYTHON)) and word in command
    return count
