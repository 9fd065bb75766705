"""What the moves of a log are like."""

import math

import numpy as np

from autotuner.core.control.model import Floats
from autotuner.estimation.even import Even

LEVELS = 3.4
"""Parts of the actuator's range: a move within one does not count."""
_REPEATS = 0.9  # the correlation of a periodic actuator with itself, whole periods later
_DRIVEN = 0.01  # of the actuator's power, from which a sine is its own


def reversals(drive: Floats) -> int:
    levels = np.diff(np.round((drive - drive.min()) / (np.ptp(drive) or 1) * LEVELS))
    return 1 + int(np.count_nonzero(np.diff(np.sign(levels[levels != 0]))))


def period(actuator: Floats) -> float:
    """In samples; infinite unless it repeats itself throughout, as a relay whose duty changes does not."""
    actuator, size = actuator - actuator.mean(), len(actuator)
    lags = np.arange(size // 3)
    shared = np.fft.irfft(abs(np.fft.rfft(actuator, 2 * size)) ** 2)[lags] / (size - lags)
    if not (shared < 0).any():
        return math.inf
    first = int(np.argmax(shared < 0))
    again = first + int(np.argmax(shared[first : 5 * first]))
    return again if min(shared[again], shared[-again:].max()) > _REPEATS * shared[0] else math.inf


def lowest_frequency(data: Even) -> float:
    """In rad/s: from where on the actuator has power to speak of."""
    power = _power(data)
    return math.tau * int(np.argmax(power > _DRIVEN * power.max())) / (len(data) * data.step)


def _power(data: Even) -> Floats:
    return abs(np.fft.rfft((data.actuator - data.actuator.mean()) * np.hanning(len(data)))) ** 2


def is_driven(data: Even, angle: float) -> bool:
    """A sine that is in the actuator, or is twice or thrice its strongest, is the plant's answer and no hum."""
    power, at = _power(data), round(angle * len(data) / math.tau)
    harmonic = any(abs(at - times * np.argmax(power)) <= times for times in (2, 3))
    return bool(harmonic or power[at - 1 : at + 2].sum() > _DRIVEN * power.sum())
