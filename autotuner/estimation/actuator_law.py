"""How far a logged actuator can be told from the sensor, by least squares.

A controller's output follows from the sensor's present and past. What moves a plant shows in the sensor's future.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from autotuner.core.control.floor import TINY
from autotuner.core.control.model import Floats
from autotuner.core.control.spikes import resolution, spikes
from autotuner.estimation.regression import residual, weights, window_sums

_SINGLE_LAGS = 4  # rows that are terms by themselves; further ones are summed over windows that double
_MOST_WINDOWS = 10
_ROWS_A_WINDOW = 8  # the record is so many times as long as the longest window
_MOST_ROWS = 10_000  # that are fitted
_AT_A_LIMIT = 5  # rows at its highest or lowest value, from which an actuator counts as saturated there
_AFTERMATH = 5  # rows around a spike or a kick, through which a derivative term rings
_KICK = 6.0  # times the surprise that nine rows in ten stay under
_LEAST_KICK = 0.1  # of the actuator's range
_FIRST_KICK = 0.3  # the same in the first rows, where the controller remembers what the log does not show
_PULSE = 2  # rows after a move, in which the answer to a spike may still stand
_CALM = 98  # percentile of the moves, up to which the law is read off them
_LEAST_STEPS = 2.5  # of the actuator's resolution


class ActuatorLaw:
    """Its figures are mean squares of what is left unexplained, over rows without spikes or saturation."""

    def __init__(self, actuator: Floats, sensor: Floats, wild: NDArray[np.bool_]) -> None:
        """`wild` says where spikes were taken out of the sensor."""
        size = len(actuator)
        self.actuator, self.sensor = actuator - actuator.mean(), sensor - sensor.mean()
        windows = min(int(math.log2(size / _ROWS_A_WINDOW)) + 1, _MOST_WINDOWS)
        self._edges = {*range(min(_SINGLE_LAGS, windows) + 1), *(1 << k for k in range(windows))}
        self._spiky = around(wild)
        usable = ~self._spiky & ~around(spikes(actuator, resolution(actuator)))
        for limit in (actuator == actuator.min(), actuator == actuator.max()):
            free = usable & ~around(limit)
            # A coarse sensor holds a proportional controller at its extremes too, but does not move meanwhile.
            saturated = np.count_nonzero(limit) >= _AT_A_LIMIT and np.ptp(sensor[limit]) > 0
            if saturated and np.count_nonzero(free) > size / 4 and np.ptp(actuator[free]):
                usable = free
        usable = usable if np.count_nonzero(usable) > max(size / 5, 6 * windows) else np.ones(size, bool)
        usable[:2] = usable[-1:] = False
        self.rows = np.flatnonzero(usable)[:: 1 + size // _MOST_ROWS]

    def past(self, signal: Floats) -> list[Floats]:
        """Sums over windows of the rows before, the nearest last."""
        return window_sums(signal, self.rows, [-edge for edge in self._edges])

    def future(self, signal: Floats) -> list[Floats]:
        return window_sums(signal, self.rows, [edge + 1 for edge in self._edges])

    def until_now(self, signal: Floats) -> list[Floats]:
        """The present, and then the past."""
        return [signal[self.rows], *self.past(signal)]

    def left(self, *terms: Floats) -> float:
        """Of the actuator, beside an offset and a drift."""
        return self._left(self.actuator, terms)

    def surprise(self, signal: Floats) -> float:
        """The share of its variance that its own past leaves."""
        return self._left(signal, self.past(signal)) / self._left(signal, [])

    def _left(self, signal: Floats, terms: Sequence[Floats]) -> float:
        rest = residual([np.ones(len(self.rows)), self.rows.astype(float), *terms], signal[self.rows])
        return float(rest @ rest) / max(len(rest) - len(terms) - 2, 1) + TINY

    def kicks(self) -> Floats:
        """For each row, the actuator's move if that is large, lasts, and is no answer to the sensor; else 0."""
        moves, changes = (np.diff(each, prepend=each[0]) for each in (self.actuator, self.sensor))
        terms = [np.ones(len(moves)), self.sensor, changes, np.r_[0, changes[:-1]], np.r_[0, 0, changes[:-2]]]
        calm = self.rows[abs(moves[self.rows]) <= np.percentile(abs(moves[self.rows]), _CALM)]
        every = np.flatnonzero(~self._spiky)[:: 1 + len(moves) // _MOST_ROWS]
        # A few true kicks would spoil a law that is read off all rows. But a coarse sensor's steps are few too.
        laws = (weights([term[rows] for term in terms], moves[rows]) for rows in (calm, every))
        foreseen, other = (
            sum(weight * term for weight, term in zip(law, terms, strict=True)) for law in laws
        )
        surprises, swing = moves - foreseen, float(np.ptp(self.actuator))
        least = max(
            _KICK * np.percentile(abs(surprises), 90),
            _LEAST_KICK * swing,
            _LEAST_STEPS * resolution(self.actuator),
        )
        large = (abs(surprises) > np.maximum(least, 2 * abs(foreseen))) & ~self._spiky
        large &= abs(moves - other) > abs(other)
        large[:_AFTERMATH] &= abs(surprises[:_AFTERMATH]) > _FIRST_KICK * swing
        rows = np.flatnonzero(large)
        way = np.sign(surprises[rows, None])
        before, after = (way * _stretches(self.actuator, rows + start) for start in (-_AFTERMATH, _PULSE))
        lasts = np.median(after, axis=1) - np.median(before, axis=1) > least / 2
        takes_back = (way * _stretches(moves, rows - _AFTERMATH)).min(axis=1) < -abs(surprises[rows]) / 2
        large[rows] = lasts & ~takes_back
        return np.asarray(surprises * large, dtype=float)

    def leave_out(self, events: NDArray[np.bool_]) -> None:
        """Leaves out the rows around these from now on."""
        self.rows = self.rows[~around(events)[self.rows]]


def _stretches(signal: Floats, starts: NDArray[np.int_]) -> Floats:
    """A few rows from each start on."""
    return np.asarray(signal.take(starts[:, None] + np.arange(_AFTERMATH), mode="clip"), dtype=float)


def around(events: NDArray[np.bool_]) -> NDArray[np.bool_]:
    return np.asarray(np.convolve(events, np.ones(_AFTERMATH), "same") > 0)
