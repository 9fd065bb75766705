"""Where the sensor is heading: a model's answer to the past, and the trend that the sensor shows beyond that."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import toeplitz
from scipy.optimize import lsq_linear

from autotuner.core.control.floor import TINY
from autotuner.core.control.model import Floats, Model
from autotuner.core.control.record import Record
from autotuner.tuning import sampled

_LEAST_TREND = 3  # steps
_STEERED = 0.7  # of a plan: the rest shows which constant offset holds the sensor


@dataclass(frozen=True, eq=False)
class Past:
    """The end of a record, as means over equal steps. The last ends when the next sample is due."""

    step: float
    actuator: Floats
    sensor: Floats
    within: float
    """Where in its step the mean of the readings lies, as a share of it."""

    @classmethod
    def of(cls, record: Record, step: float, duration: float) -> Self:
        """`step` is a whole number of samples."""
        sample_time = record.sample_time
        times = np.r_[record.time, record.time[-1] + sample_time]
        count = max(_LEAST_TREND, int(min(duration, times[-1] - times[0]) / step))
        edges = times[-1] - step * np.arange(count, -1, -1)

        def means(signal: Floats) -> Floats:
            area = np.r_[0.0, np.cumsum((signal - signal[0]) * np.diff(times))]
            return np.asarray(signal[0] + np.diff(np.interp(edges, times, area)) / step)

        return cls(step, means(record.actuator), means(record.sensor), (1 - sample_time / step) / 2)

    def __len__(self) -> int:
        return len(self.sensor)

    def continued(self, answer: Floats, model: Model, recent: float) -> Floats:
        """The sensor from now on, given the model's `answer` at the start of each step, past and future.

        What the last `recent` seconds show beyond that is taken for a load, and so for something that levels
        off with the model's slowest pole.
        """
        now = len(self)
        count = int(np.clip(round(recent / self.step), _LEAST_TREND, now))
        modelled = answer[:now] + self.within * np.diff(answer[: now + 1])
        slope, level = np.polyfit(np.arange(-count, 0) + self.within, (self.sensor - modelled)[-count:], 1)
        rate = self.step * min(abs(model.poles), default=1 / self.step) + TINY
        return np.asarray(
            answer[now:] + level - slope * np.expm1(-rate * np.arange(len(answer) - now)) / rate
        )


@dataclass(frozen=True, eq=False)
class Course:
    """The sensor at the start of each coming step, as it depends on the actuator's offsets in them."""

    free: Floats
    """With no offset."""
    effect: Floats
    """(sensor's step, offset's step)."""

    @classmethod
    def of(cls, record: Record, model: Model, centre: float, step: float, count: int, recent: float) -> Self:
        """The offsets are from `centre`."""
        past = Past.of(record, step, 2 * count * step)  # what came earlier shows in the trend
        size = len(past) + count
        times = sampled.TimeGrid.covering(size * step, step, size + 1)
        steps = times.step_response(sampled.plant_response(model, step, times.s))[:size]
        inputs = np.r_[past.actuator, np.full(count, centre)]
        answer = np.convolve(np.diff(inputs, prepend=inputs[0]), steps)[:size]
        pulses = np.diff(steps[:count], prepend=0.0)
        return cls(past.continued(answer, model, recent), toeplitz(pulses, np.zeros(count)))

    def under(self, offsets: Floats) -> Floats:
        return np.asarray(self.free + self.effect @ offsets)

    def steered(
        self,
        wanted: Floats,
        reach: tuple[float, float],
        moves: int,
        smooth: float,
        *,
        now: float | None = None,
        price: float = 0.0,
    ) -> Floats:
        """The offsets within `reach` that keep the sensor nearest to `wanted`: predictive control.

        They are straight between knots, and constant over the last part. A unit move between knots, or from the
        offset `now`, costs as much as an error of `smooth` does, and a unit of offset as one of `price`.
        """
        count = len(wanted)
        knots = np.linspace(0, _STEERED * count, min(moves, count // 2))
        each, weight = np.eye(len(knots)), math.sqrt(count / len(knots))
        shapes = np.array([np.interp(np.arange(count), knots, row) for row in each]).T  # (step, knot)
        changes = smooth * weight * (each - np.eye(len(knots), k=-1))[now is None :]
        rows = np.vstack([self.effect @ shapes, price * weight * each, changes])
        target = np.r_[wanted - self.free, np.zeros(len(knots)), changes[:, 0].clip(0) * (now or 0.0)]
        unit = abs(rows).max() + TINY
        return np.asarray(shapes @ lsq_linear(rows / unit, target / unit, reach, method="bvls").x)


def whole_samples(duration: float, sample_time: float) -> float:
    """The nearest that is at least one."""
    return max(1, round(duration / sample_time)) * sample_time


def trend(record: Record, duration: float) -> tuple[float, float]:
    """The sensor's slope over the end of the record, and its value now."""
    recent = record.between(record.time[-1] - max(duration, _LEAST_TREND * record.sample_time))
    slope, sensor = np.polyfit(recent.time - recent.time[-1], recent.sensor, 1)
    return float(slope), float(sensor)
