"""A daemon's trip, which lasts until a reset. Like a hold, it has a file of its own. Every call blocks."""

from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from autotuner.core.results.result import Failure
from autotuner.core.system import files
from autotuner.core.system.folder import state_dir
from autotuner.safety.hold_file import UnreadableState
from autotuner.store.files import file_name, remove_durably, write_durably


class _Latch(BaseModel):
    format: Literal[1] = 1
    rig: str
    cause: Failure


def latched(rig: str) -> Failure | None:
    try:
        return _Latch.model_validate_json(files.read(_path(rig))).cause
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise UnreadableState(_path(rig), str(error.strerror)) from error
    except ValidationError as error:
        raise UnreadableState(_path(rig), "it is damaged, or of a newer version") from error


def latch(rig: str, cause: Failure) -> None:
    """Raises `OSError`."""
    write_durably(_path(rig), _Latch(rig=rig, cause=cause).model_dump_json(indent=1))


def unlatch(rig: str) -> None:
    """Raises `OSError`."""
    remove_durably(_path(rig))


def _path(rig: str) -> Path:
    return state_dir() / "trips" / f"{file_name(rig)}.json"
