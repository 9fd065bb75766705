"""How large a resonance could hide in a record's noise, at each frequency."""

import math

import numpy as np

from autotuner.core.control.floor import TINY
from autotuner.core.control.model import Floats, Model
from autotuner.estimation.even import Even

_LEAST_DAMPING = 0.02
_RESONANCE = 3.0  # how far a plant's gain is taken to be able to rise where nothing was measured


def smooth_power(signal: Floats) -> Floats:
    """The periodogram, averaged over enough neighbours to be steady."""
    power = abs(np.fft.rfft(signal)) ** 2
    index = np.arange(len(power))
    reach = 4 + index // 12
    low, high = np.maximum(index - reach, 1), np.minimum(index + reach + 1, len(power))
    # Summed from the weak high end, where a sum from the strong low end would leave only rounding.
    total = np.r_[np.cumsum(power[::-1])[::-1], 0.0]
    return np.asarray((total[low] - total[high]) / (high - low), dtype=float)


def hidden_gain(angle: Floats, size: int, noise: Floats | float, moves: Floats, gain: Floats) -> Floats:
    """The noise over the input, at rising frequencies in rad per sample, in a record of `size` samples.

    `noise` and `moves` are periodograms, of what is unexplained and of the actuator's changes: a transform of
    the actuator itself would see a jump between the record's ends. `gain` is the model's.
    """
    # The higher a resonance, the more bins it spans, and the smaller the peak at which the fit finds it.
    detectable = np.minimum(2, np.sqrt(18 / (math.pi * _LEAST_DAMPING * angle * size / math.tau)))
    hidden = detectable * 2 * np.sin(angle / 2) * np.sqrt(noise / (moves + TINY))
    return np.asarray(np.minimum(hidden, _RESONANCE * np.minimum.accumulate(gain + hidden, axis=-1)))


def unseen(data: Even, left: Floats, model: Model, highest: float) -> tuple[Floats, Floats]:
    """Frequencies in rad/s, and the gain that could hide at each. `left` is what the model leaves over."""
    frequency = math.tau * np.fft.rfftfreq(len(data), data.step)[1:]
    reached = max(len(data) - int(model.delay / data.step), 2)  # the last of the input has not arrived yet
    moves = np.r_[np.diff(data.actuator[:reached], prepend=0.0), np.zeros(len(data) - reached)]
    noise, gain = smooth_power(left / data.measured.mean())[1:], abs(model.response(frequency))
    hidden = hidden_gain(frequency * data.step, len(data), noise, smooth_power(moves)[1:], gain)
    hidden = hidden / np.maximum(
        1, frequency * data.lag
    )  # a value that is held passes no more on to the loop
    band = frequency <= max(0.9 * min(highest, 0.8 * frequency[-1]), frequency[0])
    # Above the band a plant is taken to roll off, but its phase is anyone's guess.
    edge = frequency[band][-1]
    beyond = edge * np.geomspace(1.1, 1000, 30)
    to_nyquist = data.thinning == 1 and edge * data.step > 0.65 * math.pi
    guess = 0.0 if to_nyquist else abs(model.response(beyond))
    return np.r_[frequency[band], beyond], np.r_[
        hidden[band], np.maximum(hidden[band][-1] * (edge / beyond) ** 2, guess)
    ]
