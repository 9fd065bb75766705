"""An actuator with two values: a test signal, an on-off controller, or a time-proportioning relay."""

import math

import numpy as np

from autotuner.core.control.model import Floats
from autotuner.core.control.record import Record
from autotuner.core.control.spikes import resolution
from autotuner.core.errors import AutotunerError

_NEARLY_ALL = 0.9  # of the rows
_KEPT = 0.85  # of the rows in either state, that a rule must account for
_LEAST_SWITCHES = 4
_LEAST_CYCLES = 30  # of a time-proportioning relay, for its duty to be judged as a signal
_JITTER = 2  # rows, by which the pulses of a fixed duty may differ
_CLEAR_STEPS, _CLEAR_NOISE = 4.5, 8.0  # the least swing of a cycle: in the sensor's steps, and in its noise


def has_two_levels(actuator: Floats) -> bool:
    low, high = actuator == actuator.min(), actuator == actuator.max()
    return bool(
        np.mean(low | high) > _NEARLY_ALL and np.count_nonzero(np.diff(high[low | high])) >= _LEAST_SWITCHES
    )


def is_on_off(actuator: Floats, sensor: Floats) -> bool:
    """Whether it has two values, and switches where the sensor reaches one of two thresholds."""
    if not has_two_levels(actuator):
        return False
    on = actuator == actuator.max()
    switches = np.flatnonzero(np.diff(on)) + 1
    rises, falls = (float(np.median(sensor[switches[on[switches] == way]])) for way in (True, False))
    sign = math.copysign(1, falls - rises)
    told = np.where(sign * sensor <= sign * rises, 1, np.where(sign * sensor >= sign * falls, 0, -1))
    followed = told[np.maximum.accumulate(np.where(told >= 0, np.arange(len(on)), 0))]
    # Noise and sampling spread the switches about the thresholds, so each may also be judged by its side.
    sided = np.mean((sign * sensor[switches] < sign * (rises + falls) / 2) == on[switches]) > _NEARLY_ALL
    within = np.where(on, sign * sensor <= sign * falls, sign * sensor >= sign * rises)
    rules = [followed == on, followed == ~on, within & sided]
    return any(min(np.mean(kept[on]), np.mean(kept[~on])) > _KEPT for kept in rules)


def duties(record: Record) -> Record | None:
    """The means over each cycle, if two values stand for others by their share of a fixed cycle."""
    starts = np.flatnonzero(np.diff(record.actuator) > 0) + 1
    if len(starts) <= _LEAST_CYCLES:
        return None
    lengths = np.diff(starts)
    if np.mean(abs(lengths - np.median(lengths)) <= 1) < _NEARLY_ALL:
        return None
    actuator, sensor = (
        np.add.reduceat(each, starts)[:-1] / lengths for each in (record.actuator, record.sensor)
    )
    varies = np.ptp(actuator * lengths) > _JITTER * np.ptp(record.actuator)
    return Record(record.time[starts[:-1]], actuator, sensor) if varies else None


def check_cycle(sensor: Floats) -> None:
    """Refuses chatter, in which the actuator answers the sensor's noise and steps rather than the plant."""
    low, high = np.percentile(sensor, [1, 99])
    step, noise = resolution(sensor), float(np.std(np.diff(sensor, 2))) / math.sqrt(6)
    if high - low < max(_CLEAR_STEPS * step, _CLEAR_NOISE * noise):
        raise AutotunerError(
            "no_excitation",
            f"the actuator switches on and off with the sensor, whose swing of {high - low:.3g} is too near its "
            f"steps of {step:.3g} and its noise of {noise:.3g}: log a cycle with a wider hysteresis, set-point "
            "changes, or steps of the actuator in manual",
        )
