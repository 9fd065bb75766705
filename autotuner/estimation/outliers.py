"""Taking a sensor's spikes out of a record. A quick plant jumps too, so they are judged against a model."""

from dataclasses import dataclass, replace

import numpy as np

from autotuner.core.control.model import Floats
from autotuner.core.control.record import Record
from autotuner.core.control.spikes import resolution, running_median, spikes
from autotuner.estimation.even import Even
from autotuner.estimation.refresh import Refresh

_MOST = 0.15  # of the readings: more are no outliers, but how the sensor or the model is
_ALONE = 0.6  # of its distance from the model, that a spike must stand from its neighbours too


@dataclass(frozen=True, eq=False)
class Outliers:
    count: int
    size: float
    """The median, in the sensor's unit."""
    mended: Record
    """With what the model and the neighbours suggest in their place."""


def find_outliers(record: Record, refresh: Refresh | None, data: Even, output: Floats) -> Outliers | None:
    """`output` is a model's sensor on the grid of `data`."""
    read = np.flatnonzero(refresh.fresh) if refresh else np.arange(len(record))
    sensor = record.sensor[read]
    left = sensor - np.interp(record.time[read], data.time, output)
    off = left - running_median(left)
    wild = spikes(left, resolution(sensor)) & (abs(sensor - running_median(sensor)) > _ALONE * abs(off))
    wild &= record.time[read] >= record.time[0] + record.lead_in
    if not wild.any() or wild.mean() > _MOST:
        return None
    corrections = np.zeros(len(record))
    corrections[read[wild]] = off[wild]
    if refresh:  # they stood until the next value
        corrections = corrections[
            read[np.maximum(np.searchsorted(read, np.arange(len(record)), "right") - 1, 0)]
        ]
    mended = replace(record, sensor=record.sensor - corrections)
    return Outliers(int(wild.sum()), float(np.median(abs(off[wild]))), mended)
