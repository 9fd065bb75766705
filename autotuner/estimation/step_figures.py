"""Overshoot and settling time of a measured step, such that noise does not fake them."""

import math
from dataclasses import dataclass

import numpy as np

from autotuner.core.control.model import Floats
from autotuner.core.rigfile.spec import SETTLING_BAND

_CHANCE = 2.5  # standard deviations that a smoothed sample may be off
_OF_MANY = 1.2  # times that, for the furthest of all the samples of a step


@dataclass(frozen=True)
class StepFigures:
    """What the step shows beyond what noise can explain."""

    overshoot: float
    settling_time: float | None
    """None if it had not settled well before the record's end."""
    resolution: float
    """What noise could hide, in percent of the step."""


def step_figures(time: Floats, response: Floats, expected: Floats, noise: float, window: int) -> StepFigures:
    """`response`, `expected` and `noise` are in units of the step, which was made at time 0.

    Smoothing the response itself would round off its peak. So only its difference from what was expected
    is smoothed, over `window` samples, or fewer if that would smooth away more than noise.
    """
    difference = response - expected
    while True:
        kernel = np.ones(min(window, len(time)))
        count = np.convolve(np.ones(len(time)), kernel, "same")
        smooth = np.convolve(difference, kernel, "same") / count
        if window <= 1 or np.std(difference - smooth) <= max(1.5 * noise, SETTLING_BAND / 10):
            break
        window //= 2
    error, chance = expected + smooth - 1, _CHANCE * noise / np.sqrt(count)
    outside = np.flatnonzero(abs(error) > SETTLING_BAND + _OF_MANY * chance)
    settled = outside[-1] + 1 if len(outside) else 0
    return StepFigures(
        # The highest of many noisy samples is too high, and a peak that noise could have made is none.
        overshoot=100 * float(np.where(error > _OF_MANY * chance, error - 0.6 * chance, 0.0).max()),
        settling_time=float(time[settled]) if settled < 0.85 * len(time) else None,
        resolution=100 * _CHANCE * noise / math.sqrt(window),
    )
