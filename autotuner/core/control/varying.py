"""A plant whose gain and lags vary with the level: one model for a whole move, or a whole range.

From actuator to sensor it is a curve, an inlet lag, a store that may have inertia, a delay, a probe's lag and a slow
tail. The store's gain and its leak vary with the level, the inlet's lag with what passes it, and the actuator may
set the pace of the store and the delay, as a flow does. Each curve is the exponential of a polynomial, so none turns
back.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from autotuner.core.control.estimate import NUDGE, Candidate
from autotuner.core.control.model import Floats, Model

SIZES = {
    "holding": 1, "rate": 1, "leak": 1, "inertia": 1, "inlet": 1, "probe": 1, "delay": 1, "start": 1,
    "actuator_curve": 4, "pace_curve": 2, "rate_curve": 4, "leak_curve": 4,
    "inlet_slope": 1, "inlet_bend": 1, "lead": 1, "tail": 1,
}  # fmt: skip
"""How many parameters each part has. All are free of units, and zero for the frame's own plant."""
PARTS = {
    name: slice(end - size, end)
    for (name, size), end in zip(SIZES.items(), np.cumsum(list(SIZES.values())).tolist(), strict=True)
}
COUNT = sum(SIZES.values())
CELLS = 512
"""Of a curve's table: an amplitude of a hundredth of the span still covers several."""
LEAST_INLET = 0.05
"""Of the inlet's lag at the operating point."""
_BEYOND = 0.05  # of the levels' span: the tables go on straight for so far, and from there by extrapolation
_AT_STOP = 0.03  # of the way from the stop to the operating point


@dataclass(frozen=True)
class Frame:
    """The units of the parameters, and what is known without a fit."""

    actuator: tuple[float, float]
    levels: tuple[float, float]
    """Over which the curves may bend."""
    point: tuple[float, float]
    """The actuator, as a first guess, and the sensor at the operating point."""
    rate: float
    """Of the sensor, for a unit of the actuator."""
    leak: float
    """Per second."""
    lag: float
    tail_time: float
    start: tuple[float, float]
    """The actuator and the sensor as the record began."""
    stopped: bool = False
    """Whether it began at rest with the actuator at a limit: a motor that stands, or a heater that is cold. It then
    cannot go further that way."""
    max_rate: float | None = None
    """Of the actuator, which a move is held to."""

    @property
    def span(self) -> float:
        return self.actuator[1] - self.actuator[0]


class Varying:
    """Several such plants at once, one for each row of parameters."""

    def __init__(self, frame: Frame, rows: Floats) -> None:
        self.frame, self.rows = frame, rows
        low, high = frame.levels
        self.actuators = np.linspace(*frame.actuator, CELLS + 1)
        self.levels = np.linspace(low - _BEYOND * (high - low), high + _BEYOND * (high - low), CELLS + 1)
        self.inertia, self.inlet, self.probe = (
            frame.lag * np.exp(self._one(name)) for name in ("inertia", "inlet", "probe")
        )
        self.delay, self.lead, self.tail = (
            frame.lag * self._one("delay"),
            self._one("lead"),
            self._one("tail"),
        )
        self.inlet_slope, self.inlet_bend = (
            self._one(name) / frame.span for name in ("inlet_slope", "inlet_bend")
        )
        self.start = frame.start[1] + (high - low) * self._one("start")
        self.rate = frame.rate * np.exp(self._one("rate"))

    @cached_property
    def actuator_gains(self) -> Floats:
        """These tables have a row for each plant, over `actuators` or `levels`."""
        return self._curve("actuator_curve", self.actuators, self.frame.actuator, self.frame.point[0])

    @cached_property
    def effects(self) -> Floats:
        """Of the actuator, beyond that which holds the operating point."""
        holding = self.frame.span * self._one("holding")
        return _integral(self.actuator_gains, self.actuators, self.frame.point[0]) - holding[:, None]

    @cached_property
    def paces(self) -> Floats:
        return self._curve("pace_curve", self.actuators, self.frame.actuator, self.frame.point[0])

    @cached_property
    def rates(self) -> Floats:
        """Of the store, for a unit of effect."""
        return self.rate[:, None] * self._curve(
            "rate_curve", self.levels, self.frame.levels, self.frame.point[1]
        )

    @cached_property
    def leaks(self) -> Floats:
        curve = self._curve("leak_curve", self.levels, self.frame.levels, self.frame.point[1])
        return self.frame.leak * self._one("leak")[:, None] * curve

    @cached_property
    def needs(self) -> Floats:
        """The effect that holds each level."""
        return _integral(self.leaks / self.rates, self.levels, self.frame.point[1])

    def holding(self, level: float) -> Floats:
        """The actuator of each plant at rest there, as far as its limits allow."""
        frame = self.frame
        if frame.stopped and (level - frame.start[1]) / (frame.point[1] - frame.start[1]) < _AT_STOP:
            return np.full(len(self.rows), frame.start[0])
        return self._rest(level)[0]

    def surplus(self, actuator: Floats, levels: Floats) -> Floats:
        """Of the first plant: by how much each value's effect exceeds what holds its level."""
        passing = np.interp(actuator, self.actuators, self.effects[0])
        return np.asarray(
            passing + self.inlet_bend[0] * passing**2 - np.interp(levels, self.levels, self.needs[0])
        )

    def linear(self, level: float) -> list[Model]:
        """Each plant for small signals there."""
        actuator, passing = self._rest(level)
        gain, pace = (_at(table, self.actuators, actuator) for table in (self.actuator_gains, self.paces))
        rate, leak = (pace * _at(table, self.levels, level) for table in (self.rates, self.leaks))
        gain = gain * rate * (1 + 2 * self.inlet_bend * passing)
        inlet = self.inlet * np.maximum(1 + self.inlet_slope * passing, LEAST_INLET)
        slow, models = self.frame.tail_time, []
        for row in range(len(self.rows)):
            num = gain[row] * np.convolve(
                [self.lead[row] * self.probe[row], 1], [(1 - self.tail[row]) * slow, 1]
            )
            lags = np.convolve(np.convolve([inlet[row], 1], [self.probe[row], 1]), [slow, 1])
            den = np.convolve(lags, [self.inertia[row], 1, leak[row]])
            models.append(Model(tuple(num.tolist()), tuple(den.tolist()), float(self.delay[row] / pace[row])))
        return models

    def _rest(self, level: float) -> tuple[Floats, Floats]:
        """The actuator, and what passes the inlet."""
        need = _at(self.needs, self.levels, level)
        passing = 2 * need / (1 + np.sqrt(np.maximum(1 + 4 * self.inlet_bend * need, 0)))
        values = [
            np.interp(each, effects, self.actuators)
            for each, effects in zip(passing, self.effects, strict=True)
        ]
        return np.array(values), passing

    def _one(self, name: str) -> Floats:
        return self.rows[:, PARTS[name].start]

    def _curve(self, name: str, grid: Floats, ends: tuple[float, float], unit: float) -> Floats:
        """It is 1 at `unit`, and level beyond the ends."""
        places = np.clip(2 * (np.r_[grid, unit] - ends[0]) / (ends[1] - ends[0]) - 1, -1, 1)
        terms = chebvander(places, SIZES[name])[:, 1:]
        return np.asarray(np.exp(self.rows[:, PARTS[name]] @ (terms[:-1] - terms[-1]).T))


@dataclass(frozen=True, eq=False)
class VaryingEstimate:
    """The best fit, and its confidence region."""

    frame: Frame
    best: Floats
    axes: Floats
    """Rows that lead from the best parameters to the region's edge."""
    crossed: tuple[float, float]
    """The lowest and the highest level of the record."""
    held: Floats
    """The levels at which the actuator has passed through the value that holds them: small steps were tried there."""
    doubts: Floats
    """The prior standard deviation of each parameter, as the record has shown it."""
    complete: bool = False
    """Whether it leaves little but white noise."""

    def plants(self, axes: Floats | None = None) -> Varying:
        """The best, and then that nudged along each axis."""
        axes = self.axes if axes is None else axes
        return Varying(self.frame, self.best + NUDGE * np.vstack([np.zeros(COUNT), axes]))

    def candidate(self, level: float, frequency: Floats, most: int) -> Candidate:
        """The plant for small signals there, with the axes that change it `most` at those frequencies."""
        responses = np.array([model.response(frequency) for model in self.plants().linear(level)])
        changes = responses[1:] / responses[0] - 1
        turn = np.linalg.svd(np.hstack([changes.real, changes.imag]), full_matrices=False)[0].T[:most]
        axes = turn @ self.axes
        axes *= np.where(axes[:, PARTS["delay"]] < 0, -1, 1)  # never a negative delay
        model, *nudged = self.plants(axes).linear(level)
        return Candidate(model, tuple(nudged))


@dataclass(frozen=True)
class KeptModel:
    """The best fit as a result keeps it, to judge other gains on."""

    frame: Frame
    parts: dict[str, tuple[float, ...]]

    @classmethod
    def of(cls, estimate: VaryingEstimate) -> Self:
        return cls(
            estimate.frame, {name: tuple(estimate.best[part].tolist()) for name, part in PARTS.items()}
        )

    def estimate(self) -> VaryingEstimate:
        """Without its uncertainty."""
        best = np.concatenate([self.parts[name] for name in PARTS])
        return VaryingEstimate(
            self.frame, best, np.zeros((0, COUNT)), self.frame.levels, np.zeros(0), np.zeros(COUNT)
        )


def _integral(table: Floats, grid: Floats, origin: float) -> Floats:
    total = (np.cumsum(table, axis=1) - table / 2) * (grid[1] - grid[0])  # by trapezoids, up to a constant
    return np.asarray(total - _at(total, grid, origin)[:, None])


def _at(table: Floats, grid: Floats, place: Floats | float) -> Floats:
    """Each row at its own place, or at the same."""
    cells = (place - grid[0]) / (grid[1] - grid[0])
    cell, rows = np.clip(np.floor(cells), 0, CELLS - 1).astype(int), np.arange(len(table))
    return np.asarray(table[rows, cell] + (cells - cell) * (table[rows, cell + 1] - table[rows, cell]))
