"""What a run tells those who watch it."""

from dataclasses import dataclass
from typing import Self

from autotuner.core.control.model import Model, Point
from autotuner.core.control.pid import Pid
from autotuner.core.control.record import Sample
from autotuner.core.results.result import Finding, Result
from autotuner.core.rigfile.spec import Spec


@dataclass(frozen=True)
class Progress:
    """The running stage, with seconds on the plant so far and an estimate of those to come."""

    stage: str
    elapsed: float
    remaining: float | None


@dataclass(frozen=True)
class Found:
    """The device before the run's first write. None is what the driver cannot tell."""

    actuator: float | None
    manual: bool | None
    setpoint: float | None


@dataclass(frozen=True)
class Interim:
    """What the record shows so far. It promises nothing: only the result's gains are for use."""

    tones: tuple[Point, ...]
    model: Model | None = None
    controller: Pid | None = None
    """The gains that would follow if the model were the plant."""
    findings: tuple[Finding, ...] = ()
    spec: Spec | None = None

    @classmethod
    def of(cls, result: Result) -> Self:
        return cls(result.tones, result.model, result.controller, result.findings, result.spec)


class Observer:
    """Override what you need. Calls come on the caller's event loop, between samples: never block in one."""

    async def taking_over(self, found: Found) -> None:
        """Awaited before the first write to the device."""

    def sampled(self, sample: Sample) -> None:
        """Called for every sample."""

    def progressed(self, progress: Progress) -> None:
        """Called when the stage changes, and as it goes on."""

    def estimated(self, interim: Interim) -> None:
        """Called each time that the record has been fitted."""

    def warned(self, message: str) -> None:
        """Called at once for a warning that should not wait for the result."""

    def released(self) -> None:
        """The device is out of our hands again. Not called if it could not be reached for that."""
