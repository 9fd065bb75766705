"""The search over shapes of model: from simple ones, by small changes, for as long as the data reward it."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Self
from weakref import WeakKeyDictionary

import numpy as np

from autotuner.core.control.floor import TINY
from autotuner.estimation.output_error import Fit, OutputError
from autotuner.estimation.shape import FASTEST, Shape

RIVAL_SCORE = 7.0
"""A shape this far behind the best is ruled out."""
_HIGHEST_ORDER = 7
_ON_OFF_ORDER = 3  # further poles would ring at one of the cycle's few harmonics
_SCREENING_ROUNDS = 4
_LEAST_DISTURBANCE = 0.025  # of the sensor's movement


class Search:
    """Keeps the best fit of each kind of shape, ranked by the Bayesian information criterion."""

    def __init__(self, problem: OutputError, moves: int | None = None) -> None:
        """With `moves`, the actuator's reversals, the record counts as disturbed: it is then worth only a few
        independent samples for each, supports only so many poles, and no fit is believed beyond a point.
        """
        self.problem, self.evidence = problem, problem.count
        self._highest_order, self._floor = _HIGHEST_ORDER, 0.0
        if moves is not None:
            self.evidence = min(10 + 1.5 * moves, 150, problem.count - 1)
            self._highest_order = min(2 + moves // 6, 5)
            self._floor = problem.count * float(_LEAST_DISTURBANCE * np.std(problem.data.sensor)) ** 2
        if problem.data.on_off:
            self._highest_order = min(self._highest_order, _ON_OFF_ORDER)
        self._fits: dict[tuple[int, int, bool], Fit] = {}
        self._complexities: WeakKeyDictionary[Fit, float] = WeakKeyDictionary()
        self._variance = math.inf
        self._begun = self._settled = False

    @classmethod
    def from_shapes(cls, problem: OutputError, shapes: Iterable[Shape]) -> Self:
        search = cls(problem)
        search.refit(shapes)
        return search

    def ranked(self) -> list[Fit]:
        return sorted(self._fits.values(), key=self.score)

    def score(self, fit: Fit) -> float:
        """Lower is better."""
        problem = self.problem
        if self._floor and problem.weighting.instruments is not None:
            # The instruments span most of a slow disturbance, so it is judged by the whole residual here too.
            misfit = problem.count * math.log(problem.variance(fit) + self._floor / problem.count)
        else:
            misfit = problem.misfit(fit.cost + self._floor, self._variance)
        return misfit * self.evidence / self.problem.count + self.complexity(fit)

    def complexity(self, fit: Fit) -> float:
        """The usual charge for each parameter, and more for what can mimic something else."""
        shape, size = fit.shape, len(self.problem.data)
        if fit not in self._complexities:
            poles, zeros = shape.free_poles, np.roots(fit.linear[shape.zeros :: -1])
            ringing = np.count_nonzero(abs(poles.imag) > 3 * abs(poles.real))  # noise, by its initial state
            drifting = np.count_nonzero(abs(zeros) * size < 2)  # drift, being too slow for the record to show
            bending = np.count_nonzero(abs(zeros) * size < 60) * bool(len(self.problem.extra))  # distortion
            disturbed = (shape.zeros + ringing) * bool(self._floor)
            count = shape.size + 0.75 * ringing + 1.5 * drifting + 4 * bending + 2 * disturbed
            count += self.problem.load_terms(shape)
            self._complexities[fit] = float(
                math.log(self.evidence) * count + 2 * shape.order * self.evidence / self.problem.count
            )
        return self._complexities[fit]

    def begin(self) -> None:
        """Fits the best of a coarse grid of simple shapes, unless that has been done."""
        if self._begun:
            return
        self._begun = True
        for family in self._grid():
            for start in sorted(map(self.problem.at, family), key=lambda fit: fit.cost)[:2]:
                self._keep(self.problem.fit(start, 10))

    def refit(self, shapes: Iterable[Shape]) -> None:
        for shape in shapes:
            self._keep(self.problem.fit(shape))

    def explore(self, moves: int) -> None:
        """Tries the neighbours of the best fit until it stays the best."""
        for _ in range(moves):
            if self._settled:
                return
            self._slide(self.ranked()[0])
            best = self.ranked()[0]
            shapes = (
                shape for shape in self._neighbours(best) if shape.zeros < shape.order <= self._highest_order
            )
            screened = sorted(
                (self.problem.fit(shape, _SCREENING_ROUNDS) for shape in shapes), key=self.score
            )
            for rank, fit in enumerate(screened):
                self._keep(self.problem.fit(fit) if rank < 3 else fit)
            self._settled = self.score(self.ranked()[0]) > self.score(best) - 1

    def _slide(self, fit: Fit) -> None:
        """High tones make the cost ripple with the delay, so look into the next valleys too."""
        shape = fit.shape
        shifts = np.array([-8, -6, -4.5, -3, -1.5, 1.5, 3, 4.5, 6, 8])
        starts = [
            self.problem.at(replace(shape, delay=delay)) for delay in shape.delay + shifts if delay >= 0
        ]
        self._keep(self.problem.fit(min(starts, key=lambda start: start.cost), 10))

    def _keep(self, fit: Fit) -> None:
        self._variance = min(self._variance, self.problem.variance(fit))
        known = self._fits.get(fit.shape.kind)
        if known is None or self.score(fit) < self.score(known):
            self._fits[fit.shape.kind] = fit

    def _grid(self) -> Iterator[list[Shape]]:
        size = len(self.problem.data)
        delays = [0.0, *np.geomspace(max(1.0, size / 500), 0.9 * self.problem.longest_delay, 7)]
        rates = np.geomspace(2 / size, 0.5, 4)
        unstable = -3 * rates[: 2 if self.problem.unstable else 0]
        yield [Shape((rate,), 0, delay) for rate in (*rates, *unstable) for delay in delays]
        yield [Shape((2 * rate, 0.6 * rate), 1, delay) for rate in rates[:3] * 2 for delay in delays[::2]]

    def _neighbours(self, fit: Fit) -> Iterator[Shape]:
        shape, size = fit.shape, len(self.problem.data)
        poles, zeros, delay = shape.free_poles, shape.zeros, shape.delay

        def changed(poles: Iterable[complex], zeros: int, delay: float) -> Shape:
            return Shape.with_poles(
                np.array([*poles], dtype=complex), zeros, max(delay, 0), shape.integrating
            )

        # Delay, a further lag and an inverse response all look alike at first.
        lag = max(delay / 2.5, 0.5)
        yield changed([*poles, -1 / lag], zeros, delay - lag)
        yield changed([*poles, *(np.array([-1 + 0.6j, -1 - 0.6j]) / lag)], zeros, delay - 1.5 * lag)
        yield changed([*poles, -1 / lag], zeros + 1, delay / 5)
        for rate in (10, 2.5):  # e-foldings over the record
            yield changed([*poles, -min(rate / size, FASTEST)], zeros + 1, delay)
        yield replace(shape, zeros=zeros + 1, delay=delay / 2)
        yield replace(shape, zeros=zeros + 1, delay=delay * 1.2 + 1)
        for angle in self._ringing(fit):
            pair = np.array([-0.06 + 1j, -0.06 - 1j]) * angle
            yield changed([*poles, *pair], zeros + 2, delay)
            yield changed([*poles, *pair], zeros, delay - 1.5 / angle)
        if zeros:
            yield replace(shape, zeros=zeros - 1)
        fastest_first = poles[np.argsort(-abs(poles))]
        if len(poles) > 1:
            rest = fastest_first[1:].copy()
            rest[0] = rest[0] if fastest_first[0].imag == 0 else -abs(rest[0])
            yield changed(rest, min(zeros, shape.order - 2), delay + 1 / abs(fastest_first[0]))
        if shape.integrating:
            yield Shape.with_poles(np.r_[poles, -0.3 / size], zeros, delay)
        elif fastest_first[-1].imag == 0 and abs(fastest_first[-1]) * size < 2:
            yield Shape.with_poles(fastest_first[:-1], zeros, delay, integrating=True)
        yield from self._without_cancelling_pole(fit)

    def _without_cancelling_pole(self, fit: Fit) -> Iterator[Shape]:
        shape = fit.shape
        poles, zeros = shape.free_poles, np.roots(fit.linear[shape.zeros :: -1])
        if not len(zeros) or len(poles) < 2:
            return
        nearness = (abs(poles[:, None] - zeros) / (abs(poles[:, None]) + 1 / len(self.problem.data))).min(
            axis=1
        )
        pole = poles[np.argmin(nearness)]
        rest = poles[abs(poles.real - pole.real) + abs(abs(poles.imag) - abs(pole.imag)) > 1e-9 * abs(pole)]
        if len(rest):
            yield Shape.with_poles(
                rest, max(0, shape.zeros - len(poles) + len(rest)), shape.delay, shape.integrating
            )

    def _ringing(self, fit: Fit) -> list[float]:
        """The frequency, in rad per sample, at which most is left unexplained, if that stands out."""
        data = self.problem.data
        white = self.problem.weighting.whiten(data.sensor - fit.output)
        power = abs(np.fft.rfft(white)) ** 2 / (white @ white + TINY)
        smooth = np.convolve(power, [0.25, 0.5, 0.25], "same")[2:-1]
        return [math.tau * (int(np.argmax(smooth)) + 2) / len(data)] if smooth.max() > 4 else []
