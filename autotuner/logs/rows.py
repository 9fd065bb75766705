"""Rows of times and values as a record: in order, each time once, and only values that can be trusted.

Values come as a row for each signal: the actuator, the sensor, and perhaps the set-point.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from autotuner.core.control.model import Floats
from autotuner.core.control.record import Record
from autotuner.logs.hints import Unreadable
from autotuner.logs.table import MOST_ROWS, Table

_SAME_SCAN = 0.3  # of the sensor's period: a value that is logged so near a reading belongs in its row
_QUICKEST = 10  # percentile of the waits between changes, which is taken for the sensor's period


def from_rows(times: Floats, values: Floats, table: Table) -> Record:
    times, values = _ordered(times, values, table)
    if missing := int(np.count_nonzero(np.isnan(values[:2]))):
        table.notes.append(f"{missing} cells without a good value")
    return _trusted(times, values)


def from_series(times: Sequence[Floats], values: Floats, table: Table, *, on_change: bool) -> Record:
    """Each signal has times of its own. A sensor that was logged `on_change` stood still between its values."""
    series = []
    for time, signal in zip(times, values, strict=True):
        kept = np.flatnonzero(np.isfinite(time) & np.isfinite(signal))
        kept = kept[np.argsort(time[kept], kind="stable")]
        series.append((time[kept], signal[kept]))
    if len(np.unique(series[1][0])) < 2 or not len(series[0][0]):
        raise Unreadable("fewer than two rows have a time and a value")
    if on_change:
        table.notes.append("each value held until the next")
        series[1] = _repeated(*series[1])
    union = np.unique(np.concatenate([time for time, _ in series]))
    merged = np.full((len(series), len(union)), np.nan)
    for row, (time, signal) in zip(merged, series, strict=True):
        row[np.searchsorted(union, time)] = signal
    return _trusted(union, merged)


def _repeated(time: Floats, sensor: Floats) -> tuple[Floats, Floats]:
    waits = np.diff(time)
    period = max(float(np.percentile(waits[waits > 0], _QUICKEST)), float(np.ptp(time)) / MOST_ROWS)
    counts = np.maximum(np.rint(waits / period), 1).astype(int)
    places = np.r_[0, np.cumsum(counts)]
    return np.interp(np.arange(places[-1] + 1), places, time), np.repeat(sensor, np.r_[counts, 1])


def _ordered(times: Floats, values: Floats, table: Table) -> tuple[Floats, Floats]:
    kept = np.isfinite(times) & np.isfinite(values[:2]).any(axis=0)
    lines, times, values = np.array(table.lines)[kept], times[kept], values[:, kept]
    if len(np.unique(times)) < 2:
        raise Unreadable("fewer than two rows have a time and a value")
    if np.sign(np.diff(times)).sum() < 0:
        table.notes.append("newest first")
        lines, times, values = lines[::-1], times[::-1], values[:, ::-1]
    back = np.flatnonzero(np.diff(times) < 0)
    order = np.argsort(times, kind="stable")
    times, values = times[order], values[:, order]
    same = np.nan_to_num(values[:, 1:], nan=np.inf) == np.nan_to_num(values[:, :-1], nan=np.inf)
    copy = np.r_[False, (np.diff(times) == 0) & same.all(axis=0)]
    # Two runs in one file, each with its own clock, would be shuffled into each other.
    if 0 < len(back) <= 5 and np.count_nonzero(abs(np.diff(order[~copy])) > 1) > 20 + 4 * len(back):
        raise Unreadable(f"time starts again at line {lines[back[0] + 1]}: split the file there")
    if np.mean(np.diff(times) == 0) > 0.4 and np.mean(copy) < 0.9 * np.mean(np.diff(times) == 0):
        table.notes.append("rows with the same time spread evenly up to the next")
        return _spread(times), values
    # Rows of one time are one sample: each signal's last value counts.
    last = np.r_[np.diff(times) > 0, True]
    group = np.cumsum(np.r_[True, last[:-1]]) - 1
    merged = np.full((len(values), group[-1] + 1), np.nan)
    for row, signal in zip(merged, values, strict=True):
        row[group[np.isfinite(signal)]] = signal[np.isfinite(signal)]
    # Except in the first, if the actuator stepped there: that row is all that is known of the time before.
    if group[-1] and np.isfinite(values[:2, 0]).all() and values[0, 0] != merged[0, 0]:
        before = times[0] - np.median(np.diff(times[last]))
        return np.r_[before, times[last]], np.c_[values[:, 0], merged]
    return times[last], merged


def _spread(times: Floats) -> Floats:
    """For stamps that are coarser than the sampling. The first stamp's rows are the last of its span."""
    first = np.flatnonzero(np.r_[True, np.diff(times) > 0])
    step = float(np.median(np.diff(times[first]) / np.diff(first)))
    rows, starts = np.r_[first, len(times)], np.r_[times[first], times[-1] + step * (len(times) - first[-1])]
    starts[0] = starts[1] - step * rows[1]
    return np.asarray(np.interp(np.arange(len(times)), rows, starts), dtype=float)


def _trusted(times: Floats, values: Floats) -> Record:
    """An actuator or set-point holds its last value. A row without a sensor value stays only for a move of those."""
    known = np.isfinite(values)
    if np.count_nonzero(known[1]) < 2:
        raise Unreadable("fewer than two rows have a time and a sensor value")
    for row in range(0, len(values), 2):
        _align(times, values[row], known[row], np.flatnonzero(known[1]))
    actuator, sensor = _held(values[0], known[0]), np.interp(times, times[known[1]], values[1][known[1]])
    kept = np.isfinite(actuator) & (known[1] | (np.diff(actuator, prepend=np.nan) != 0))
    if np.count_nonzero(kept) < 2:
        raise Unreadable("fewer than two rows have both an actuator and a sensor value")
    setpoint = None
    if len(values) > 2 and known[2].any() and np.argmax(known[2]) <= np.flatnonzero(kept)[1]:
        setpoint = np.nan_to_num(_held(values[2], known[2]), nan=values[2][known[2]][0])[kept]
    return Record(times[kept] - times[0], actuator[kept], sensor[kept], setpoint)


def _align(times: Floats, signal: Floats, known: NDArray[np.bool_], read: NDArray[np.int_]) -> None:
    """Moves values into the rows of the sensor's readings, where they were only stamped a little apart."""
    alone = np.setdiff1d(np.flatnonzero(known), read, assume_unique=True)
    if not len(alone):
        return
    nearest = read[np.rint(np.interp(times[alone], times[read], np.arange(len(read)))).astype(int)]
    near = abs(times[nearest] - times[alone]) < _SAME_SCAN * np.median(np.diff(times[read]))
    near &= ~known[nearest]
    signal[nearest[near]] = signal[alone[near]]
    known[alone[near]], known[nearest[near]] = False, True


def _held(values: Floats, known: NDArray[np.bool_]) -> Floats:
    return np.asarray(values[np.maximum.accumulate(np.where(known, np.arange(len(values)), 0))])
