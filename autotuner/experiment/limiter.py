"""Keeping the plant's answer within its limits without a model: by the gain seen so far, and by a brake."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from autotuner.core.control.floor import TINY
from autotuner.core.control.model import Floats
from autotuner.core.control.record import Sample
from autotuner.core.control.spikes import SpikeFilter
from autotuner.core.rigfile.rig import Rig
from autotuner.experiment.injection import Injection
from autotuner.safety.watch import Rest

PLANNED_SHARE = 0.6
"""Of the distance to a limit, that an excitation is sized to use; the rest is for a wrong model."""
LOOKAHEAD = 1 / 16
"""Periods: over so short a part of a sine, a straight line is a fair forecast."""
FAR_LOOKAHEAD = 1 / 4
"""Periods: how long an integrating plant coasts on after a sine's peak."""
_BRAKING_SHARE = 0.8  # halfway from the planned share to the limit
# A signal that has come near its limit may use a quarter of what is left, and is braked at half of it.
_SHARE_OF_REST = {PLANNED_SHARE: 0.25, _BRAKING_SHARE: 0.5}
_MEAN_PERIODS = 1 / 32  # the running means lag a sine by 11° each, and still smooth the noise
_TRAIL_PERIODS = 1.2  # a period, and the sixth of one that may not have shown yet
_TRAIL_SAMPLES = 2000  # in a period at most: the quickest tone has some fifteen of them
_HARD_BRAKE = 0.5  # each sample past a braking line at least halves the excitation
_OFF_COURSE = 0.03  # of the range between the braking lines: less is a good model's usual error
_OFF_COURSE_NOISE = 2  # standard deviations of one sample, which is many of a running mean
_GATHERING = 1 / 8  # periods: a sine's answer does not gather pace away from its rest for two of these
_LEAST_START = 0.1  # of the later move: after less, it may be the first of an answer that was delayed
_STIRRED = 8  # standard deviations: the range of some thousand samples of white noise stays below this


@dataclass
class _Trend:
    """Two running means of a signal, which give its level and its slope."""

    quick: float
    slow: float

    def follow(self, value: float, share: float) -> None:
        self.quick += share * (value - self.quick)
        self.slow += share * (self.quick - self.slow)

    def ahead(self, periods: float) -> float:
        return self.quick + (1 + periods / _MEAN_PERIODS) * (self.quick - self.slow)


@dataclass
class _Channel(_Trend):
    """A signal that must stay within low..high."""

    origin: float
    low: float
    high: float
    lines: tuple[float, float] = (-math.inf, math.inf)

    @property
    def side(self) -> tuple[float, float]:
        """1 if it is above its origin and −1 if below, and how far from the origin the limit on that side is."""
        return (1.0, self.high - self.origin) if self.quick > self.origin else (-1.0, self.origin - self.low)

    def bounds(self, share: float) -> tuple[float, float]:
        """That share of the way from the origin, or a smaller one of what is left if the signal is past that."""
        rest = _SHARE_OF_REST[share]
        return (
            min(self.origin + share * (self.low - self.origin), self.quick + rest * (self.low - self.quick)),
            max(
                self.origin + share * (self.high - self.origin), self.quick + rest * (self.high - self.quick)
            ),
        )


class Limiter:
    """Watches the sensor, and in closed loop the actuator, which is then no longer ours to limit."""

    def __init__(self, rig: Rig, injection: Injection, rest: Rest) -> None:
        self._sample_time, self._noise = rig.controller.sample_time, rest.noise
        self._channels = [_Channel(rest.level, rest.level, rest.level, rig.sensor.min, rig.sensor.max)]
        if injection.closed:
            centre = injection.centre
            self._channels.append(
                _Channel(centre, centre, centre, centre - injection.amplitude, centre + injection.amplitude)
            )
        self._trail: deque[tuple[float, float, float, float]] = deque()
        self._spike_filter, self.sensor = SpikeFilter(rest.level), rest.level
        """The last reading, without spikes."""
        self.lookahead = LOOKAHEAD
        """How far ahead the brake looks, in periods."""
        self.braked = False
        """Whether the brake has ever acted."""
        self.rearm()

    @property
    def sensor_limits(self) -> tuple[float, float]:
        """The range that the next excitation should be planned to keep the sensor in."""
        return self._channels[0].bounds(PLANNED_SHARE)

    @property
    def runaway(self) -> float:
        """1 or −1 if the sensor is past its planned share, and would soon coast through its upper or lower limit."""
        sensor = self._channels[0]
        way, room = sensor.side
        return self._heading if way * (sensor.quick - sensor.origin) > PLANNED_SHARE * room else 0.0

    @property
    def _heading(self) -> float:
        sensor = self._channels[0]
        way, room = sensor.side
        return way if way * (sensor.ahead(FAR_LOOKAHEAD) - sensor.origin) > room else 0.0

    def gathers(self, period: float) -> tuple[float, float]:
        """The way in which the sensor gathers pace towards a limit, if it does, and that of the offset meanwhile."""
        if not (way := self._heading):
            return 0.0, 0.0
        time, offset, sensor, _ = np.array(self._trail).T
        marks = time[-1] - _GATHERING * period * np.array([2, 1, 0])
        levels = way * (np.interp(marks, time, sensor) - self._channels[0].origin)
        earlier, later = np.diff(levels)
        if _LEAST_START * later < earlier < later and levels[1] > 0:
            return way, float(np.sign(offset[time >= marks[0]].sum()))
        return 0.0, 0.0

    def rearm(self) -> None:
        """Draws the braking lines anew, so that a signal which was left past one can be brought back."""
        for channel in self._channels:
            channel.lines = channel.bounds(_BRAKING_SHARE)
        self._off_course = _Trend(0.0, 0.0)

    def see(self, sample: Sample, offset: float, period: float) -> float:
        """Takes in a sample; gives the factor by which the excitation must shrink now, usually 1."""
        self.sensor = self._spike_filter.see(sample.sensor)
        if not self._trail or sample.time - self._trail[-1][0] >= period / _TRAIL_SAMPLES:
            self._trail.append((sample.time, offset, self.sensor, sample.actuator))
        while self._trail[0][0] < sample.time - _TRAIL_PERIODS * period:
            self._trail.popleft()
        follow = self._follow(period)
        alarm = False
        for channel, value in zip(self._channels, (sample.sensor, sample.actuator), strict=False):
            channel.follow(value, follow)
            forecast = channel.ahead(self.lookahead)
            low, high = channel.lines
            if not (low < forecast < high and low < value < high):
                alarm = self.braked = True
        low, high = self._channels[0].lines
        if not low < sample.sensor < high:  # a resonance builds up too fast for the trend to show
            return min(_HARD_BRAKE, 1 - follow)
        return 1 - follow if alarm else 1.0

    def strays(self, course: Floats, period: float) -> bool:
        """Whether the sensor is leaving the course, which begins with its last sample, far enough to meet the brake."""
        self._off_course.follow(self.sensor - course[0], self._follow(period))
        off, (low, high) = self._off_course.ahead(FAR_LOOKAHEAD), self._channels[0].lines
        clear = abs(self._off_course.quick) > max(_OFF_COURSE * (high - low), _OFF_COURSE_NOISE * self._noise)
        return clear and bool(course.max() + off > high if off > 0 else course.min() + off < low)

    def _follow(self, period: float) -> float:
        return -math.expm1(-self._sample_time / (period * _MEAN_PERIODS))

    def allowed(self, span: float, lag: float) -> float:
        """The offset that would use the planned share, by the gain over the last `span` seconds.

        The last `lag` seconds of the excitation may not have shown yet, so they are not counted.
        """
        time, offset, *signals = np.array(self._trail).T
        recent = time >= time[-1] - span
        caused = offset[(time >= time[-1] - span - lag) & (time <= time[-1] - lag)]
        if not len(caused):
            return 0.0
        allowed = math.inf
        for channel, signal in zip(self._channels, signals, strict=False):
            low, high = signal[recent].min(), signal[recent].max()
            middle = (low + high) / 2
            distance = max(0.0, min(middle - channel.low, channel.high - middle))
            allowed = min(allowed, PLANNED_SHARE * distance * np.ptp(caused) / (high - low + TINY))
        return float(allowed)

    def stirred(self) -> bool:
        """Whether the sensor has lately moved by more than its noise."""
        return bool(np.ptp([sensor for _, _, sensor, _ in self._trail]) > _STIRRED * self._noise)
