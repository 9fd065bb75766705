"""Plants that vary with the level, run side by side a step at a time."""

import numpy as np
from numpy.typing import NDArray

from autotuner.core.control.model import Floats
from autotuner.core.control.varying import CELLS, LEAST_INLET, Varying

_QUICKEST = 0.8  # per step: the store is the slowest lag, and a quicker one would make the steps unstable
_PACE_MEMORY = 0.5  # of the delay: the mean age of what is in the pipe


class _Tables:
    """Two curves over one grid, looked up for many plants at once."""

    def __init__(self, grid: Floats, first: Floats, second: Floats, which: NDArray[np.int_]) -> None:
        self._low, self._scale, self._rows = grid[0], 1 / (grid[1] - grid[0]), which * CELLS
        parts = [first[:, :-1], np.diff(first), second[:, :-1], np.diff(second)]
        self._cells = np.stack(parts, axis=-1).reshape(-1, len(parts))

    def __call__(self, place: Floats | float) -> tuple[Floats, Floats]:
        place = (place - self._low) * self._scale
        cell = np.fmin(np.fmax(place, 0.0), CELLS - 1.0).astype(int)
        first, first_rise, second, second_rise = self._cells.take(cell + self._rows, axis=0).T
        within = place - cell
        return first + within * first_rise, second + within * second_rise


class VaryingRun:
    """A column for each plant in `which`, from rest at `level` with that `actuator`, for up to `count` steps."""

    def __init__(
        self,
        plants: Varying,
        which: NDArray[np.int_],
        step: float,
        count: int,
        level: Floats,
        actuator: Floats,
    ) -> None:
        frame = plants.frame
        slowed = np.minimum(
            1.0, _QUICKEST / (step * plants.leaks * plants.paces.max(axis=1)[:, None] + 1e-12)
        )
        slowed = np.where(plants.inertia[:, None] > step, 1.0, slowed)
        self._by_actuator = _Tables(plants.actuators, plants.effects, plants.paces, which)
        self._by_level = _Tables(plants.levels, plants.needs, step * plants.rates * slowed, which)
        self._passing, self._pace = self._by_actuator(actuator)
        self._inlet, self._bend = plants.inlet[which] / step, plants.inlet_bend[which]
        self._inlet_slope, self._least_inlet = (
            self._inlet * plants.inlet_slope[which],
            LEAST_INLET * self._inlet,
        )
        self._kept, self._coasted = _lag(plants.inertia[which] / step)
        self._shown_kept, self._shown_late = _lag(plants.probe[which] / step)
        self._delay = plants.delay[which] / step
        self._pace_share = -np.expm1(-1 / (_PACE_MEMORY * self._delay + 1e-9))
        self._lead, self._tail = plants.lead[which], plants.tail[which]
        self._tail_share = -np.expm1(-step / frame.tail_time)
        upwards = frame.point[1] > frame.start[1]
        self._bounded = np.maximum if upwards else np.minimum
        self._stop = (
            (np.minimum if upwards else np.maximum)(plants.start[which], level) if frame.stopped else None
        )
        self._levels = np.zeros((count + 2, len(which)))
        self._levels[0] = self._level = self._arrived = self._shown = self._slow = self.sensor = level
        self._speed, self._now, self._columns = np.zeros(len(which)), 0, np.arange(len(which))

    def advance(self, actuator: Floats | float) -> Floats:
        """Holds the actuator for a step, and gives the sensor after it."""
        effect, pace = self._by_actuator(actuator)
        inlet = np.maximum(self._inlet + self._inlet_slope * self._passing, self._least_inlet)
        change = (self._passing - effect) * np.expm1(-1 / inlet)
        mean = effect - change * inlet
        self._passing = self._passing + change

        need, rate = self._by_level(self._level + 0.5 * self._speed)
        wanted = (mean + self._bend * mean * mean - need) * rate * pace
        excess = self._speed - wanted
        self._level, self._speed = self._level + wanted + excess * self._coasted, wanted + excess * self._kept
        if self._stop is not None:
            self._level = self._bounded(self._level, self._stop)
        self._now += 1
        self._levels[self._now] = self._level

        self._pace = self._pace + self._pace_share * (pace - self._pace)
        then = np.fmax(self._now - self._delay / self._pace, 0.0)
        row = then.astype(int)
        cell = row * len(self._columns) + self._columns
        earlier = self._levels.take(cell)
        arrived = earlier + (then - row) * (self._levels.take(cell + len(self._columns)) - earlier)

        behind = (self._shown - self._arrived) * self._shown_kept - (
            arrived - self._arrived
        ) * self._shown_late
        self._arrived, self._shown = arrived, arrived + behind
        quick = self._shown - self._lead * behind
        self._slow = self._slow + self._tail_share * (quick - self._slow)
        self.sensor = quick + self._tail * (self._slow - quick)
        return np.asarray(self.sensor)


def _lag(steps: Floats) -> tuple[Floats, Floats]:
    """The share of a gap that a lag leaves after a step, and its mean over the step."""
    return np.exp(-1 / steps), -steps * np.expm1(-1 / steps)
