"""A run's samples in columns, so that days of them take little memory, and a record of them no time."""

import math

import numpy as np

from autotuner.core.control.record import Record, Sample

_FIRST_SIZE = 4096


class SampleLog:
    def __init__(self) -> None:
        self._columns, self._count = np.empty((4, _FIRST_SIZE)), 0
        self._open_until = 0  # one past the last sample without a set-point
        self.last: Sample | None = None

    def __len__(self) -> int:
        return self._count

    def append(self, sample: Sample, felt: float) -> None:
        """`felt` is kept as the actuator."""
        if self._count == self._columns.shape[1]:
            grown = np.empty((4, 2 * self._count))
            grown[:, : self._count] = self._columns
            self._columns = grown
        setpoint = math.nan if sample.setpoint is None else sample.setpoint
        self._columns[:, self._count] = sample.time, felt, sample.sensor, setpoint
        self._count, self.last = self._count + 1, sample
        if sample.setpoint is None:
            self._open_until = self._count

    def correct(self, number: int, felt: float) -> None:
        self._columns[1, number] = felt

    def record(self, first: int = 0) -> Record:
        """From the sample of that number on. It shares the log's memory."""
        time, actuator, sensor, setpoint = self._columns[:, first : self._count]
        return Record(time, actuator, sensor, setpoint if first >= self._open_until else None)
