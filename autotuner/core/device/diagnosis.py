"""How a driver helps `autotuner check` to name the cause of nonsense."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import median
from typing import Protocol, runtime_checkable

from autotuner.core.errors import DeviceError


@dataclass(frozen=True)
class Expected:
    """What the rig file says a signal can be. One end may be infinite."""

    low: float
    high: float

    def objection(self, values: Sequence[float]) -> str | None:
        """Why successive values of the signal make no sense, if they do not."""
        for value in values:
            if not math.isfinite(value):
                return "which is an overload" if math.isinf(value) else "which is no number"
            if not self.low <= value <= self.high:
                return f"outside {self.low:g}..{self.high:g}"
        span = self.high - self.low
        if math.isfinite(span):
            # Bytes in the wrong order make floats that are huge, or next to nothing and so within range.
            if any(values) and max(map(abs, values)) < 1e-9 * span:
                return "which is next to nothing, but not 0"
            jumps = [abs(after - before) for before, after in pairwise(values) if after != before]
            if len(jumps) >= 4 and median(jumps) > 0.1 * span:
                return f"jumping by about {median(jumps):.3g} from one reading to the next"
        return None


@dataclass(frozen=True)
class Symptoms:
    """What is wrong with a device."""

    error: DeviceError | None = None
    """Why it could not be read."""
    expected: Mapping[str, Expected] = field(default_factory=dict)
    """By key: sensor, actuator, setpoint or signals.NAME."""
    implausible: str | None = None
    """The key of a signal whose values make no sense."""


@runtime_checkable
class TellsAccess(Protocol):
    """A driver whose device says, without a write, what may be written."""

    def read_only(self) -> Mapping[str, str]:
        """Of the keys that a run may write, those that the open device will refuse, each with a sentence."""


@runtime_checkable
class Diagnosable(Protocol):
    """A driver that can look for causes itself."""

    async def read_all(self) -> None:
        """Reads once what a run only writes, so that a wrong address shows before the run."""

    async def diagnose(self, symptoms: Symptoms) -> list[str]:
        """Likely causes, the likeliest first. Called with the driver closed, and never writes."""
