"""A run's hold on disk, from before its first write until all is handed back.

It is a small file of its own, so that neither a reader of the history nor damage to that can hide a held plant.
"""

import json
import threading
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from autotuner.core.errors import AutotunerError
from autotuner.core.system import files
from autotuner.core.system.folder import state_dir
from autotuner.core.system.notes import Note
from autotuner.runtime.threads import in_thread
from autotuner.safety.hold import Band, Hold
from autotuner.store.files import file_name, remove_durably, write_durably

_NOTE_SIZE = 1024  # bytes: each note overwrites the whole of the last
_MOST_BANDS = 8  # more are noted as the one that spans them


class UnreadableState(AutotunerError):
    """What is held or latched on a rig cannot be found out."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(
            "state_unreadable",
            f"{path}: {cause}, so it is not known how the last run left the plant: check the plant, then delete "
            "that file, or send `reset` to the daemon",
        )
        self.path = path


class StoredHold(BaseModel, frozen=True):
    format: Literal[1] = 1
    run: str
    rig: str
    started: datetime
    actuator: str
    channel: str = ""
    latches: bool = False
    """Whether the run is a daemon's, whose trips last until a reset."""
    hold: Hold | None = None
    parked: float | None = None
    """Once the run is over: the safe value that it left the actuator at, which is no operating point."""

    @property
    def path(self) -> Path:
        return _folder() / f"{file_name(self.actuator)}-{self.run}.json"


class HoldFile:
    """With `simulated`, nothing outlives the process that needs handing back, and nothing is stored."""

    def __init__(self, entry: StoredHold, *, simulated: bool = False) -> None:
        self.entry, self._simulated = entry, simulated
        self._note = Note(f"autotuner-{entry.run}")  # the values last written, at every sample
        self._writing = threading.Lock()  # a store whose caller has given up goes on in its thread

    def covers(self, hold: Hold) -> bool:
        return self.entry.hold == hold

    async def store(self, hold: Hold) -> None:
        """Durable when it returns."""
        entry = self.entry.model_copy(update={"hold": hold})
        if not self._simulated:
            try:
                await in_thread(lambda: self._write(entry))
            except OSError as error:
                raise AutotunerError(
                    "store_failed",
                    f"{entry.path.parent}: {error.strerror}: a crash could not be recovered from, so the plant was "
                    "not taken; make room there, or set $AUTOTUNER_STATE_DIR",
                ) from error
        self.entry = entry

    def expect(self, actuator: Sequence[Band], setpoint: Sequence[Band]) -> None:
        """Notes what the device may show once the write that follows has gone out. It never waits."""
        if self._simulated:
            return
        with suppress(OSError):
            self._note.write(json.dumps([_few(actuator), _few(setpoint)]).ljust(_NOTE_SIZE).encode())

    def expected(self) -> tuple[list[Band], list[Band]] | None:
        """The last note, for the actuator and the set-point; None if it is gone."""
        try:
            actuator, setpoint = json.loads(self._note.read())
            return [Band(*band) for band in actuator], [Band(*band) for band in setpoint]
        except (OSError, ValueError, TypeError):
            return None

    def close(self, left: Hold | None, parked: float | None = None) -> None:
        """Keeps what is still held, or else where the actuator is parked. It blocks, and raises `OSError`."""
        self.stop_noting()
        if self._simulated:
            return
        held = left is not None and not left.empty
        entry = self.entry.model_copy(update={"hold": left, "parked": None if held else parked})
        try:
            if held or parked is not None:
                self._write(entry)
        except OSError:
            if not held:  # removing needs no room, and the old entry would pass for a held plant
                self.forget()
            raise
        if not held:
            with suppress(OSError):
                self._note.remove()
            if parked is None:
                self.forget()

    def stop_noting(self) -> None:
        self._note.close()

    def forget(self) -> None:
        with self._writing:
            remove_durably(self.entry.path)

    def _write(self, entry: StoredHold) -> None:
        with self._writing:
            write_durably(entry.path, entry.model_dump_json(indent=1))


def stored_holds(actuator: str) -> list[StoredHold]:
    """Those of every rig, the oldest first. It blocks, and raises if one of this actuator cannot be read."""
    entries = []
    try:
        paths = [path for path in _folder().iterdir() if path.suffix == ".json"]
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise UnreadableState(_folder(), str(error.strerror)) from error
    for path in paths:
        try:
            entries.append(StoredHold.model_validate_json(files.read(path)))
        except FileNotFoundError:  # its run has just ended
            continue
        except (OSError, ValidationError) as error:
            if path.name.startswith(file_name(actuator)):
                cause = getattr(error, "strerror", "it is damaged, or of a newer version")
                raise UnreadableState(path, cause) from error
    return sorted(entries, key=lambda entry: entry.started)


def _folder() -> Path:
    return state_dir() / "holds"


def _few(bands: Sequence[Band]) -> list[Band]:
    distinct = list(dict.fromkeys(bands))
    return (
        distinct
        if len(distinct) <= _MOST_BANDS
        else [Band.spanning(*(end for band in bands for end in band))]
    )
