"""Judging each reading: limits, interlocks, and whether the sensor is still alive."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from autotuner.core.control.record import Record, Sample
from autotuner.core.control.spikes import without_spikes
from autotuner.core.device.driver import Reading
from autotuner.core.errors import Trip
from autotuner.core.rigfile.rig import Rig

_GAP_TIME, _GAP_SAMPLES = 1.0, 3  # less than the longer of these, without a reading, is only missed samples


def longest_gap(rig: Rig) -> float:
    """Seconds for which the plant may go unguarded."""
    return max(_GAP_TIME, _GAP_SAMPLES * rig.controller.sample_time)


def check_limits(reading: Reading, rig: Rig, period: float) -> None:
    """Trips on a reading that is no number, out of range or stale, and on any interlock."""
    if reading.sensor_fault:  # a `LinkError` is a missed sample, as one from the driver is
        raise reading.sensor_fault
    check_sensor(reading, rig)
    check_signals(reading, rig, period)


def check_sensor(reading: Reading, rig: Rig) -> None:
    sensor = rig.sensor
    if not math.isfinite(reading.sensor):
        raise Trip(
            "sensor_invalid",
            f"the sensor reads {reading.sensor}: check its wiring and the rig's driver section",
        )
    if not sensor.min <= reading.sensor <= sensor.max:
        key, limit = ("min", sensor.min) if reading.sensor < sensor.min else ("max", sensor.max)
        raise Trip(
            "sensor_limit",
            f"the sensor reads {sensor.show(reading.sensor)}, beyond sensor.{key} = {sensor.show(limit)}: "
            "check the sensor and the plant, or choose another operating point or a smaller amplitude",
        )


def check_signals(reading: Reading, rig: Rig, period: float) -> None:
    oldest = max(5 * rig.controller.sample_time, period / 4, 1.0)
    if reading.age > oldest:
        raise Trip(
            "sensor_stale",
            f"the sensor's last value is {reading.age:.3g} s old, over the limit of {oldest:.3g} s: "
            "check that the device still sends",
        )
    for name, lock in rig.interlocks.items():
        value = reading.signals.get(name, math.nan)
        low, high = -math.inf if lock.min is None else lock.min, math.inf if lock.max is None else lock.max
        if not low <= value <= high:
            shown = f"{value:.6g} {lock.unit}".strip()
            raise Trip(
                "interlock",
                f"interlock {name} reads {shown}, outside {low:g}..{high:g}: find the cause first",
            )


@dataclass(frozen=True)
class Rest:
    """The sensor while the plant is left alone."""

    level: float
    noise: float
    """Standard deviation about the trend."""
    slope: float
    """Per second; 0 if the noise can explain it."""
    liveliness: float | None
    """The longest that the noise let a value stand, in seconds; None if the sensor is too coarse to show noise."""

    @classmethod
    def of(cls, record: Record) -> Self:
        time, sensor = record.time - record.time.mean(), without_spikes(record.sensor)
        slope, level = np.polyfit(time, sensor, 1)
        noise = float(np.std(sensor - level - slope * time, ddof=2))
        significant = abs(slope) * np.linalg.norm(time) > 4 * noise
        changes = np.flatnonzero(np.diff(record.sensor))
        jumps = np.diff(record.sensor)[changes]
        reversals = np.count_nonzero(jumps[1:] * jumps[:-1] < 0)
        lively = reversals >= 4 and noise >= 0.8 * abs(jumps).min()
        holds = np.diff(record.time[np.r_[0, changes + 1, -1]])
        return cls(
            float(level), noise, float(slope) * bool(significant), float(holds.max()) if lively else None
        )


class FreezeWatch:
    """Tells a frozen sensor from a slow or coarse one by what the actuator should have caused.

    A sensor that showed noise is frozen once it stands far longer than its noise ever let it. Any other is
    frozen once it has stood for most of a period, through actuator movement that earlier moved it many steps.
    """

    def __init__(self, rig: Rig, rest: Rest) -> None:
        self._rig, self._rest = rig, rest
        self._last: Sample | None = None
        self._changed = 0.0
        self._resolution = math.inf
        self._smooth = 0.0  # the actuator as a plant with its corner at ωc feels it
        self._sensor, self._actuator, self._since_change = _Swing(), _Swing(), _Swing()

    def check(self, sample: Sample, period: float) -> None:
        last, self._last = self._last, sample
        if last is None:
            self._smooth, self._changed = sample.actuator, sample.time
            return
        self._smooth -= (last.actuator - self._smooth) * math.expm1(
            -math.tau * (sample.time - last.time) / period
        )
        if sample.sensor != last.sensor:
            self._resolution = min(self._resolution, abs(sample.sensor - last.sensor))
            self._changed, self._since_change = sample.time, _Swing()
        self._sensor.add(sample.sensor)
        self._actuator.add(self._smooth)
        self._since_change.add(self._smooth)
        still = sample.time - self._changed
        if (
            still
            and self._since_change.size > 1e-3 * self._rig.actuator.usual_move
            and self._frozen(still, period)
        ):
            raise Trip(
                "sensor_frozen",
                f"the sensor has stood at {self._rig.sensor.show(sample.sensor)} for {still:.3g} s while the "
                "actuator moved: check the sensor, its range, and that the device still updates it",
            )

    def _frozen(self, still: float, period: float) -> bool:
        liveliness = self._rest.liveliness
        if liveliness and still > max(15 * liveliness, 30 * self._rig.controller.sample_time):
            return True
        share = self._since_change.size / self._actuator.size
        return still > 0.75 * period and share > 0.25 and share * self._sensor.size > 6 * self._resolution


class _Swing:
    """From the lowest value so far to the highest."""

    def __init__(self) -> None:
        self._low, self._high = math.inf, -math.inf

    def add(self, value: float) -> None:
        self._low, self._high = min(self._low, value), max(self._high, value)

    @property
    def size(self) -> float:
        return self._high - self._low
