"""Values in a log that no plant made: what a lost sensor reads, such as −127 or 0, and a garbled actuator."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from autotuner.core.control.model import Floats
from autotuner.core.control.record import Record
from autotuner.estimation.flaw import Flaw

_MOST = 0.2  # of the rows
_LEAST_VALUES = 5  # that a sensor must show otherwise, for its range to be known
_FAR = 2.0  # times that range
_GARBLED = 20.0  # times the actuator's range, which the kick of a derivative term stays under
_BRIEF = 2  # percent of the rows
_SINGLE = 2  # rows: so few are left to the search for outliers


def with_actuator_mended(record: Record) -> Record:
    """The record itself, or one whose actuator holds over a garbled row or two."""
    garbled = _apart(record.actuator, _GARBLED, least_values=2)
    if not 0 < np.count_nonzero(garbled) <= _SINGLE:
        return record
    good = np.flatnonzero(~garbled)
    if not np.ptp(np.percentile(record.actuator[good], [_BRIEF, 100 - _BRIEF])):
        return record  # it hardly moves otherwise, so the pulse is what there is to see
    last = good[np.maximum(np.searchsorted(good, np.arange(len(record)), "right") - 1, 0)]
    return replace(record, actuator=record.actuator[last])


def without_stand_ins(record: Record) -> tuple[Record, list[Flaw]]:
    """Unlike outliers they come in runs, but always as the same value."""
    lost = _apart(record.sensor, _FAR, _LEAST_VALUES)
    if (count := np.count_nonzero(lost)) <= _SINGLE:
        return record, []
    low, high = np.percentile(record.actuator[~lost], [_BRIEF, 100 - _BRIEF])
    if not low <= np.median(record.actuator[lost]) <= high:
        return record, []  # the actuator was elsewhere too, as with a quick motor that stood
    kept = ~lost | (np.diff(record.actuator, prepend=np.nan) != 0)
    sensor = np.interp(record.time[kept], record.time[~lost], record.sensor[~lost])
    setpoint = None if record.setpoint is None else record.setpoint[kept]
    mended = Record(record.time[kept], record.actuator[kept], sensor, setpoint)
    return mended, [Flaw("dropouts", float(count))]


def _apart(signal: Floats, far: float, least_values: int) -> NDArray[np.bool_]:
    """Where it has its highest or its lowest value, if that is rare and far from all others."""
    values = np.unique(signal)
    for end, others in ((values[0], values[1:]), (values[-1], values[:-1])):
        apart = len(others) >= least_values and abs(others - end).min() > far * np.ptp(others)
        if apart and np.mean(signal == end) < _MOST:
            return np.asarray(signal == end)
    return np.zeros(len(signal), dtype=bool)
