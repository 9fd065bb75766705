"""Telling a sensor that drops out for a moment from one that has failed, and from a plant beyond its limit."""

import math
from collections import deque

from autotuner.core.device.driver import Reading
from autotuner.core.errors import Trip
from autotuner.core.rigfile.rig import Rig
from autotuner.safety.watch import check_sensor, check_signals

MOST_WILD = 2
"""Numbers beyond a limit, in a row: they may be true after all."""
_MOST_BLANK, _LONGEST_BLANK = 3, 0.25  # readings and seconds without a number; the longer counts
_RECENT = 16  # good readings, whose changes show how fast the plant moves
_SUDDEN = 5  # times that speed: a plant does not get so much faster within one sample
_LEAST_JUMP = 0.02  # of the sensor's span: a quiet or coarse sensor that creeps over a limit has not jumped
_SHARE_WINDOW, _MOST_LOST = 100, 20  # readings: a sensor that loses more is no guard


class DropoutWatch:
    def __init__(self, rig: Rig, first: Reading) -> None:
        self._rig, self._good = rig, first.sensor
        self._changes: deque[float] = deque([0.0] * _RECENT, _RECENT)
        self._lost: deque[bool] = deque(maxlen=_SHARE_WINDOW)
        self._most_blank = max(_MOST_BLANK, int(_LONGEST_BLANK / rig.controller.sample_time))
        self._in_a_row = 0
        self.count = 0
        """How many readings were ridden through, up to the last good one."""

    def rides_through(self, reading: Reading, period: float) -> bool:
        """True if the reading is to be passed over, with the actuator left alone. Else as `check_limits`."""
        if reading.sensor_fault:
            raise reading.sensor_fault
        try:
            check_sensor(reading, self._rig)
        except Trip:
            if not self._is_passing(reading.sensor):
                raise
            self._in_a_row += 1
        else:
            self._changes.append(abs(reading.sensor - self._good))
            self._good, self.count, self._in_a_row = reading.sensor, self.count + self._in_a_row, 0
        self._lost.append(self._in_a_row == 1)
        check_signals(reading, self._rig, period)
        return bool(self._in_a_row)

    def _is_passing(self, value: float) -> bool:
        if sum(self._lost) >= _MOST_LOST:
            return False
        if not math.isfinite(value):
            return self._in_a_row < self._most_blank
        speed = sorted(self._changes)[-3]  # a spike makes the two largest changes
        sudden = abs(value - self._good) > max(_SUDDEN * speed, _LEAST_JUMP * self._rig.sensor.span)
        return sudden and self._in_a_row < MOST_WILD
