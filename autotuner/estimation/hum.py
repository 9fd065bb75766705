"""Finding a steady sine on the sensor, such as the mains seen through the sampling. It would pass for a resonance."""

import math
from dataclasses import replace

import numpy as np

from autotuner.core.control.model import Floats
from autotuner.estimation.search import Search

_MOST_HUMS = 3  # a relay's ripple has harmonics
_LEAST_CYCLES = 6  # in the record: fewer cannot be told from a load or from the plant's own answer
_FINE = 16  # frequencies tried in each bin
_NEIGHBOURS = 16  # bins on either side, whose median power is the noise there
_PEAK = 30.0  # times that median: white noise gets there in one bin of some millions
_STEADY = 0.35  # of its size, by which it may differ between thirds of the record


def with_hums(search: Search) -> Search:
    """The search as it is, or a new one with terms for each hum that shows against its best fit."""
    while len((data := search.problem.data).hums) < _MOST_HUMS:
        fits = search.ranked()
        angle = _steady_sine((data.sensor - fits[0].output) * data.measured, data.measured)
        if angle is None or any(abs(angle - known) * len(data) < math.tau for known in data.hums):
            break
        humming = search.problem.on(replace(data, hums=(*data.hums, angle)))
        search = Search.from_shapes(humming, (fit.shape for fit in fits[:3]))
    return search


def _steady_sine(left: Floats, measured: Floats) -> float | None:
    """In rad per sample. A resonance makes a peak too, but comes and goes with the actuator's moves."""
    size = len(left)
    tapered = (left - left.mean() * measured / measured.mean()) * np.hanning(size)
    fine = abs(np.fft.rfft(tapered, _FINE * size)) ** 2
    power = fine[::_FINE]
    last = int(len(power) * min(1.0, 1.05 * measured.mean())) - 1  # above it, a slow sensor shows only images
    if last <= _LEAST_CYCLES + 1:
        return None
    around = np.lib.stride_tricks.sliding_window_view(
        np.pad(power, _NEIGHBOURS, "reflect"), 2 * _NEIGHBOURS + 1
    )
    height = (power / np.median(around, axis=1))[_LEAST_CYCLES:last]
    if not height.max() > _PEAK:
        return None
    first = _FINE * (int(np.argmax(height)) + _LEAST_CYCLES - 1)
    angle = math.tau * (first + int(np.argmax(fine[first : first + 2 * _FINE]))) / (_FINE * size)
    parts = np.array_split(left * np.exp(-1j * angle * np.arange(size)), 3)
    thirds = np.array([part @ np.hanning(len(part)) for part in parts])
    return angle if abs(thirds - thirds.mean()).max() < _STEADY * abs(thirds.mean()) else None
