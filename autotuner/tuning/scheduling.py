"""Gains for small steps at every level of a range: one PID, or a schedule with as few rows as the plant needs."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from autotuner.core.control.estimate import Estimate
from autotuner.core.control.model import Complexes
from autotuner.core.control.schedule import ScheduleRow
from autotuner.core.rigfile.goal import Goal
from autotuner.tuning.spec_refinement import Design, Outlook, across_uncertainty, outlook

AtLevel = Callable[[float], Estimate]
_WIDEST_SPREAD = 3.0  # of the plant's gain: beyond it no single PID is both quick enough and robust enough
_BETWEEN = 0.04  # by which a straight line between two rows may miss the plant's inverse
_SLACK = 0.02  # as a distortion: what each row allows for, so that the PIDs between rows hold too
_NEAR_CROSSOVER = np.array([0.5, 1.0, 2.0])


class Scheduling:
    def __init__(
        self, at: AtLevel, levels: Sequence[float], centre: float, goal: Goal, hoped: Outlook
    ) -> None:
        """`levels` are close together over the range, and `hoped` is the outlook at the `centre`."""
        self._at, self._levels, self._centre, self._goal = at, sorted(levels), centre, goal
        self._frequency = hoped.design.crossover / 2
        self._outlooks = {centre: hoped}
        self.designs: dict[float, Design | None] = {}

    def single(self) -> Design | None:
        """The one PID for all levels, unless the plant varies far too much."""
        gains = {level: abs(self._response(level)[1]) for level in self._levels}
        if max(gains.values()) > _WIDEST_SPREAD * min(gains.values()):
            return None
        extremes = [pick(gains, key=gains.__getitem__) for pick in (min, max)]
        levels = dict.fromkeys([self._centre, self._levels[0], self._levels[-1], *extremes])
        estimates = [self._at(level) for level in levels]
        everywhere = replace(
            estimates[0],
            candidates=tuple(candidate for each in estimates for candidate in each.candidates),
            unseen=np.max([each.unseen for each in estimates], axis=0),
        )
        return across_uncertainty(everywhere, self._goal, self._outlooks[self._centre])

    def knots(self) -> list[float]:
        """The ends, the centre, and then the level that a straight line misses most, until it misses none."""
        inverses = np.array([1 / self._response(level) for level in self._levels])
        knots = {self._levels[0], self._levels[-1], self._centre}
        while True:
            chosen = np.isin(self._levels, list(knots))
            lines = [
                np.interp(self._levels, np.array(self._levels)[chosen], each[chosen]) for each in inverses.T
            ]
            missed = abs(np.array(lines).T / inverses - 1).max(axis=1)
            if missed.max() < _BETWEEN:
                return sorted(knots)
            knots.add(self._levels[int(np.argmax(missed))])

    def rows(self, knots: Sequence[float]) -> list[ScheduleRow]:
        """Each is found from its neighbour towards the centre, so that all are of one kind."""
        for level in sorted(knots, key=lambda level: abs(level - self._centre)):
            if level not in self.designs:
                self.designs[level] = self._design(level)
        return [ScheduleRow(level, design.pid) for level in sorted(knots) if (design := self.designs[level])]

    def certain(self, level: float) -> Design | None:
        """What could be had there if the best model were known to be the plant."""
        hoped = self._outlook(level)
        return hoped.design if hoped else None

    def _design(self, level: float) -> Design | None:
        estimate, hoped = self._at(level), self._outlook(level)
        if hoped is None:
            return None
        slack = tuple(each.widened(0.0, _SLACK) for each in estimate.candidates)
        design = across_uncertainty(replace(estimate, candidates=slack), self._goal, hoped)
        asked = self._goal.spec.settling_time
        if asked and hoped.design.reaches(asked) and not (design and design.reaches(asked)):
            return across_uncertainty(estimate, self._goal, hoped)
        return design

    def _outlook(self, level: float) -> Outlook | None:
        if level not in self._outlooks:
            nearest = min(self._outlooks, key=lambda other: abs(other - level))
            lead, ratio = self._outlooks[nearest], abs(self._response(nearest)[1] / self._response(level)[1])
            pid = replace(lead.design.pid, kp=float(lead.design.pid.kp * ratio))
            starts = lead.survey.starts * [ratio, 1, 1, 1]
            lead = Outlook(replace(lead.design, pid=pid), replace(lead.survey, starts=starts))
            if not (hoped := outlook(self._at(level), self._goal, self._frequency, pid, lead)):
                return None
            self._outlooks[level] = hoped
        return self._outlooks[level]

    def _response(self, level: float) -> Complexes:
        return self._at(level).model.response(self._frequency * _NEAR_CROSSOVER)
