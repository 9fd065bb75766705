"""What the daemon hears and says, beside results."""

from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, StrictInt

from autotuner.core.control.pid import Pid
from autotuner.core.results.events import Progress
from autotuner.core.results.result import Failure
from autotuner.core.rigfile.spec import Spec
from autotuner.core.section import Number, Section

Action = Literal["tune", "abort", "verify", "apply", "rollback", "reset"]
CommandId = Annotated[str, Field(min_length=1, max_length=128)] | StrictInt
ONLINE, OFFLINE = "online", "offline"
STARTING = "starting"
"""The first state of every run."""


class Command(Section):
    """An order for one rig."""

    id: CommandId
    """Echoed in the reply. A repeated id gets its first reply again, and nothing but an abort is done twice."""
    action: Action
    spec: Spec | None = None
    """Keys that replace the rig file's, for this tune or verify."""
    at: Number | None = None
    """The sensor's value to tune at. It is refused unless the rig file names it as `sensor.operating_point`."""


class _Said(BaseModel):
    model_config = ConfigDict(frozen=True, ser_json_inf_nan="null", use_attribute_docstrings=True)


class Reply(_Said):
    """The answer to a command."""

    id: str | int | None
    """None if the command had none that could be read."""
    ok: bool
    run: str | None = None
    """The id of the run that the command started or concerns."""
    error: Failure | None = None


class State(_Said):
    """What a rig is doing."""

    state: str
    """idle, tripped, invalid (its rig file), or the running stage."""
    run: str | None = None
    progress: float | None = None
    """From 0 to 1."""
    elapsed: float | None = None
    remaining: float | None = None
    """Seconds on the plant, as an estimate."""
    error: Failure | None = None
    gains: Pid | None = None
    """The rig's latest in the history, which verify and apply use. They need not be on the device."""

    @classmethod
    def of(cls, progress: Progress, run: str | None, gains: Pid | None) -> Self:
        total = 0.0 if progress.remaining is None else progress.elapsed + progress.remaining
        return cls(
            state=progress.stage,
            run=run,
            progress=progress.elapsed / total if total else None,
            elapsed=progress.elapsed,
            remaining=progress.remaining,
            gains=gains,
        )


class Telemetry(_Said):
    """One sample."""

    run: str
    time: float
    actuator: float | None
    sensor: float | None
    setpoint: float | None
    stage: str
