"""Samples of a plant, from an experiment or from a file."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from autotuner.core.control.model import Floats


@dataclass(frozen=True, slots=True)
class Sample:
    """`sensor` was read at `time`, in seconds from the run's start; then `actuator` was written and held."""

    time: float
    actuator: float
    sensor: float
    setpoint: float | None = None
    """Only while a controller runs the plant."""
    stage: str = ""


@dataclass(frozen=True, eq=False)
class Record:
    """Finite samples in rising order of time, not always evenly spaced."""

    time: Floats
    actuator: Floats
    sensor: Floats
    setpoint: Floats | None = None
    """Given if the loop was closed throughout, so that sensor noise reached the actuator."""
    lead_in: float = 0.0
    """Seconds at the start in which the sensor still answers moves from before it, and so tells nothing."""

    @classmethod
    def of(cls, samples: Sequence[Sample]) -> Self:
        setpoints = [sample.setpoint for sample in samples]
        return cls(
            np.array([sample.time for sample in samples]),
            np.array([sample.actuator for sample in samples]),
            np.array([sample.sensor for sample in samples]),
            None if None in setpoints else np.array(setpoints),
        )

    def __len__(self) -> int:
        return len(self.time)

    @property
    def duration(self) -> float:
        return float(self.time[-1] - self.time[0])

    @property
    def sample_time(self) -> float:
        """The usual time between samples."""
        return float(np.median(np.diff(self.time)))

    def between(self, start: float, end: float = np.inf) -> Self:
        """The samples with start ≤ time ≤ end."""
        kept = slice(np.searchsorted(self.time, start), np.searchsorted(self.time, end, side="right"))
        setpoint = None if self.setpoint is None else self.setpoint[kept]
        return type(self)(self.time[kept], self.actuator[kept], self.sensor[kept], setpoint)
