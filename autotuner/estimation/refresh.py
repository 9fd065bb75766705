"""Finding a sensor that takes a new value less often than it is read."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from autotuner.core.control.model import Floats
from autotuner.core.control.record import Record
from autotuner.core.control.spikes import resolution

_LEAST_CHANGES = 30  # fewer are too few for a fit
_LEAST_SAMPLES = 1.8  # in a period
_LONGEST_RUN = 6  # periods: a longer wait between changes does not show the period exactly
_REGULAR = 0.85  # the mean cosine of the waits' phases: 1 if each is a whole number of periods, 0 by chance
_BRISK = 2.5  # steps of its resolution: a sensor that changes by so many has not been waiting for the plant


@dataclass(frozen=True, eq=False)
class Refresh:
    period: float
    """Seconds."""
    fresh: NDArray[np.bool_]
    """Which of the record's samples are new values."""


def slow_refresh(record: Record) -> Refresh | None:
    """A coarse sensor repeats itself too, but changes at any time, and by one step."""
    changed, step = np.flatnonzero(np.diff(record.sensor)) + 1, record.sample_time
    if len(changed) < _LEAST_CHANGES or len(changed) > len(record) / _LEAST_SAMPLES:
        return None
    waits = np.diff(record.time[changed]) / step
    jumps = abs(record.sensor[changed] - record.sensor[changed - 1])
    period = _period(waits, brisk=bool(np.median(jumps) > _BRISK * resolution(record.sensor)))
    if period is None:
        return None
    # A value that came out as the last one did is new all the same.
    since = record.time[changed][np.maximum(np.searchsorted(changed, np.arange(len(record)), "right") - 1, 0)]
    cycles = np.floor(((record.time - since) / step + 0.5) / period)
    fresh = np.r_[False, np.diff(cycles) > 0]
    fresh[np.maximum(changed - 1, 0)] = False
    fresh[changed] = True
    return Refresh(period * step, fresh)


def _period(waits: Floats, *, brisk: bool) -> float | None:
    """In samples. Unless it is a whole number, the shortest waits are the two around it."""
    shortest = float(np.percentile(waits, 5))
    if shortest < _LEAST_SAMPLES:
        return None
    single = waits[waits < shortest + 1.5]
    for period in (shortest, float(single.mean())):
        near = waits[waits < _LONGEST_RUN * period]
        if np.mean(np.cos(math.tau * near / period)) > _REGULAR:
            return period
    return float(single.mean()) if brisk and len(single) > len(waits) / 2 else None
