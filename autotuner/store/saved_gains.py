"""The gains that a device had before each apply, on disk before anything is written to it."""

from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from autotuner.core.device.address import same_actuator
from autotuner.core.device.gain_store import Words
from autotuner.core.errors import AutotunerError
from autotuner.core.system.folder import state_dir
from autotuner.store.files import file_name, write_durably


class Saved(BaseModel, frozen=True):
    """One apply."""

    run: str
    time: datetime
    layout: str
    old: Words
    new: Words
    pending: bool
    """True until the new words have been read back; the device may then hold either, or a mixture."""


class _File(BaseModel):
    format: Literal[1] = 1
    actuator: str
    applies: list[Saved]


class SavedGains:
    """A stack for one actuator, oldest first. The caller holds that actuator's lock. Every call blocks."""

    def __init__(self, actuator: str) -> None:
        self._actuator = actuator
        self.path: Path = _filed_under(actuator)

    def load(self) -> list[Saved]:
        try:
            return _File.model_validate_json(self.path.read_bytes()).applies
        except FileNotFoundError:
            return []
        except OSError as error:
            raise AutotunerError(
                "store_failed", f"{self.path}: cannot read the saved gains: {error.strerror}"
            ) from error
        except ValidationError as error:
            raise AutotunerError(
                "store_failed", f"{self.path}: the saved gains are damaged, or of a newer version"
            ) from error

    def save(self, applies: list[Saved]) -> None:
        """All or nothing, and durable when it returns."""
        try:
            write_durably(
                self.path, _File(actuator=self._actuator, applies=applies).model_dump_json(indent=1)
            )
        except OSError as error:
            raise AutotunerError(
                "store_failed", f"{self.path}: cannot save the gains: {error.strerror}"
            ) from error


def _filed_under(actuator: str) -> Path:
    """The file of the same actuator under any spelling; of several, the one that was written last."""
    own = state_dir() / "gains" / f"{file_name(actuator)}.json"
    written: dict[Path, float] = {}
    for path in own.parent.glob("*.json"):
        with suppress(OSError, ValidationError):
            if path == own or (
                same_actuator((kept := _File.model_validate_json(path.read_bytes())).actuator, actuator)
                and kept.applies
            ):
                written[path] = path.stat().st_mtime
    return max(written, key=written.__getitem__, default=own)
