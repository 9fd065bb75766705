"""Single wild readings, which no plant makes: among samples, and as they come."""

import math
from collections import deque

import numpy as np
from numpy.typing import NDArray

from autotuner.core.control.model import Floats

_WINDOW = 5  # the median of so many passes over two spikes in a row
_WILD = 6.0  # standard deviations: noise gets there once in 500 million samples
_FLICKER = 2.5  # steps of a coarse sensor, which noise alone can take it from its neighbours
_USUAL = 80  # percentile: of a coarse sensor's changes the median is often 0
_USUAL_CHANGE = 1.81  # that percentile of the size of the changes of unit white noise


def running_median(signal: Floats) -> Floats:
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(signal, _WINDOW // 2, "reflect"), _WINDOW)
    return np.asarray(np.median(windows, axis=1))


def resolution(sensor: Floats) -> float:
    """Its smallest change; 0 if it has none."""
    changes = abs(np.diff(sensor))
    return float(changes[changes > 0].min()) if changes.any() else 0.0


def spikes(signal: Floats, step: float) -> NDArray[np.bool_]:
    """Which samples stand far from their neighbours, by the changes between the others and the sensor's `step`."""
    noise = float(np.percentile(abs(np.diff(signal)), _USUAL)) / _USUAL_CHANGE
    return np.asarray(abs(signal - running_median(signal)) > max(_WILD * noise, _FLICKER * step))


def without_spikes(signal: Floats) -> Floats:
    """For a signal that changes little from one sample to the next."""
    if len(signal) <= _WINDOW:
        return signal
    return np.where(spikes(signal, resolution(signal)), running_median(signal), signal)


class SpikeFilter:
    """The median of the last three values, which is one sample late."""

    def __init__(self, start: float) -> None:
        self._last = deque([start] * 3, 3)

    def see(self, value: float) -> float:
        self._last.append(value)
        return sorted(self._last)[1]


class SpikeGate:
    """Holds the last value for one sample in place of a jump of more than `size`. Other values are not late."""

    def __init__(self, size: float) -> None:
        self._size, self._held = size, False
        self.value = math.nan

    def see(self, value: float) -> float:
        self._held = abs(value - self.value) > self._size and not self._held
        self.value = self.value if self._held else value
        return self.value
