"""The next block on the actuator: a nearly square slow tone, with pulses to the other side, about a held level."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from autotuner.core.control.estimate import Estimate
from autotuner.core.control.floor import TINY
from autotuner.core.control.model import Floats
from autotuner.core.control.pid import Pid
from autotuner.core.control.record import Record
from autotuner.core.results.result import OperatingPoint
from autotuner.core.rigfile.goal import Goal
from autotuner.design.forecast import choose
from autotuner.design.holding import feedback_for, holding_offsets
from autotuner.design.pulses import pulse_widths
from autotuner.design.route import Route
from autotuner.design.tones import Band, Block
from autotuner.tuning.sampled import integral_sign

_SLOW_TONES = (0.45, 0.9, 1.5, 2.5)  # times the reference frequency
_PHASES = 8
_HARMONICS = (1, 3, 5)  # that a nearly square tone has, and that count as measured
_DRIVE = 3.0  # of the slow tone into its limits: the ramps that are left show what the values between them do
_HOLDING_SHARE = 0.6  # of the reach, that holding the level may take from the tones
_FAR = 0.7  # of the way from the level to where the sensor may be planned to go
_PULSE_SHARE = 0.5  # of the time on the nearer side, that pulses may take
_LEAST_SIDE = 0.03  # of the amplitude
_LEAST_STEPS = 16
_MOST_STEPS = 1500
_QUICKEST_STEP = 1.5  # rad of the highest frequency: a finer grid would add nothing to the band
_GOLDEN = (
    math.sqrt(5) - 1
) / 2  # its multiples never fall into a pattern, which would leave gaps in the spectrum


@dataclass(frozen=True)
class ActuatorLimits:
    """What the next block must stay within."""

    point: OperatingPoint
    actuator: tuple[float, float]
    amplitude: float
    """How far from the point the tones are to go, where the actuator has the room."""
    max_rate: float
    sensor: tuple[float, float]
    swing: float
    """How far from the point the sensor is to go, if the model is right."""
    tolerance: float
    """How far the sensor may stray before that is worth correcting."""

    @property
    def reach(self) -> tuple[float, float]:
        """The lowest and the highest offset from the point."""
        low, high = (end - self.point.actuator for end in self.actuator)
        return max(low, -self.amplitude), min(high, self.amplitude)

    def about(self, point: OperatingPoint) -> Self:
        """With the point moved as near to this one as leaves room on both sides."""
        (low, high), margin = self.actuator, _LEAST_SIDE * min(self.amplitude, np.ptp(self.actuator))
        actuator = float(np.clip(point.actuator, low + margin, high - margin))
        return replace(self, point=OperatingPoint(actuator=actuator, sensor=point.sensor))


def plan_on_actuator(
    record: Record,
    estimate: Estimate,
    pid: Pid | None,
    goal: Goal,
    band: Band,
    limits: ActuatorLimits,
    duration: float,
    *,
    first: bool,
) -> Block:
    """`pid` tells which frequencies matter, once there is one."""
    model, point, sample_time = estimate.model, limits.point, goal.controller.sample_time
    samples = max(
        1, int(_QUICKEST_STEP / band.highest / sample_time), math.ceil(duration / sample_time / _MOST_STEPS)
    )
    step = samples * sample_time
    count = max(_LEAST_STEPS, round(duration / step))

    low, high = limits.reach
    price = limits.tolerance / (high - low)
    holding = holding_offsets(record, model, point, limits.reach, 2 * count * step, band.reference, price)
    base = np.interp(np.arange(2 * count) * len(holding) / (2 * count), np.arange(len(holding)), holding)
    error = float(record.sensor[-1]) - point.sensor
    if abs(error) > _FAR * abs(limits.sensor[error > 0] - point.sensor):
        # A young model may expect a swing back that never comes, and must not begin by pushing further out.
        early = base[: round(1 / band.reference / step)]
        early[early * error * integral_sign(model) > 0] = 0.0
    mean = float(np.clip(base[:count].mean(), _HOLDING_SHARE * low, _HOLDING_SHARE * high))
    low, high = low - mean, high - mean

    clearance = min(record.sensor[-1] - limits.sensor[0], limits.sensor[1] - record.sensor[-1])
    clearance = max(clearance, (limits.sensor[1] - limits.sensor[0]) / 4)
    hidden = estimate.unseen_at(np.geomspace(4 * band.reference, band.highest, 20)).max()
    height = min(high - low, clearance / (hidden + TINY))
    room = int(_PULSE_SHARE * count * min(-low, high) / (high - low))
    widths = pulse_widths(
        record, estimate, pid, goal.controller, band,
        first=first, step=step, count=count, room=max(room, 1), height=height, max_rate=limits.max_rate,
    )  # fmt: skip

    slows = [
        (band.reference * ratio, math.tau * turn / _PHASES)
        for ratio in _SLOW_TONES
        for turn in range(_PHASES)
    ]
    shift = _shift(low, high, sum(widths) / count)
    heard = max(count // 2, count - round(model.delay / step) - 2 * max(widths, default=0))
    angles = (frequency * step * np.arange(count) + phase for frequency, phase in slows)
    pulse = height / (high - low)
    signals = np.array([_with_pulses(_slow_tone(angle, shift), widths, heard, pulse) for angle in angles])
    signals = mean + (high + low) / 2 + (high - low) / 2 * signals
    signals = (
        _within_rate(signals, record.actuator[-1] - point.actuator, limits.max_rate * step) - base[:count]
    )
    local = point.sensor - limits.swing, point.sensor + limits.swing
    best = choose(
        record, estimate, point.actuator + base, signals, limits.sensor, local, band.reference, step
    )
    feedback = feedback_for(model, sample_time, band.reference, limits.tolerance)
    quick = (min(math.pi / (width * step), band.highest) for width in widths)
    return Block(
        step,
        best.share * signals[best.row],
        (*(slows[best.row][0] * harmonic for harmonic in _HARMONICS), *quick),
        Route(step, point.actuator + base, best.course, point.sensor, feedback),
    )


def _slow_tone(angle: Floats, shift: Floats | float) -> Floats:
    """Between −1 and 1, which stand for the two ends of the reach."""
    return np.asarray(np.clip(_DRIVE * np.sin(angle) + shift, -1, 1))


def _shift(low: float, high: float, pulsed: float) -> float:
    """Gives the tone, with that share of it in pulses, a mean of no offset although the ends are uneven."""
    shifts = np.linspace(-1 - _DRIVE, 1 + _DRIVE, 141)
    means = _slow_tone(np.linspace(0, math.tau, 64, endpoint=False), shifts[:, None]).mean(axis=1)
    return float(np.interp(-(high + low) / (high - low), means * (1 - 2 * pulsed), shifts))


def _with_pulses(slow: Floats, widths: list[int], heard: int, height: float) -> Floats:
    """They go where the tone stands at an end, within the first `heard` steps. `height` is a share of the reach."""
    signal, at_an_end = slow.copy(), np.cumsum(slow[:heard] ** 8 + TINY)
    order = np.argsort(np.arange(len(widths)) * _GOLDEN % 1)
    slots = np.array(widths)[order] + np.mean(widths or 0) * (
        1 + 4 * (np.arange(len(order)) ** 2 * _GOLDEN % 1)
    )
    for width, place in zip(
        np.array(widths)[order], (np.cumsum(slots) - slots / 2) / slots.sum(), strict=True
    ):
        first = max(0, int(np.searchsorted(at_an_end, place * at_an_end[-1])) - width // 2)
        signal[first : first + width] = np.clip(slow[first] - math.copysign(2 * height, slow[first]), -1, 1)
    return signal


def _within_rate(signals: Floats, start: float, most: float) -> Floats:
    """Each row as an actuator follows it that moves by `most` in a step."""
    followed, value = signals.copy(), np.full(len(signals), start)
    for index in range(signals.shape[1] if math.isfinite(most) else 0):
        value = followed[:, index] = np.clip(signals[:, index], value - most, value + most)
    return followed
