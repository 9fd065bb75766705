"""`refine = "spec"`: the highest integral gain that meets the spec on every plant the estimate allows.

Integral gain is load rejection: after a load step the error's integral is 1/ki. Settling time jumps with the
gains, so the constraint is on the largest error after it, which is continuous. If the spec is out of reach,
the same search gives the shortest settling time that keeps the rest of it.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import Bounds, minimize

from autotuner.core.control.estimate import Candidate, Estimate
from autotuner.core.control.model import Floats
from autotuner.core.control.pid import Pid
from autotuner.core.rigfile.goal import Goal
from autotuner.core.rigfile.spec import SETTLING_BAND
from autotuner.tuning.robust import CLEARANCE, FrequencyLoop, TimeLoop
from autotuner.tuning.spec_survey import Survey, survey

_INSIDE = 0.012  # the solver aims this far inside each scaled limit, and a quarter as far counts as inside
_PATIENCE = 14  # trials without a gain, after which the solver is only rattling between kinks
_DIFFERENCE = 1e-5
_PARTS = 6  # peaks in different parts of a curve are separate constraints, which keeps each one smooth
# A lobe that just fits the band settles far later if the plant is a little outside its region. So a design
# keeps the largest of these shares of the band in reserve that costs no more than this share of its integral gain.
_RESERVES, _RESERVE_PRICE = (0.1, 0.25, 0.5), 0.1
_LATER = np.array([1.0, 1.15, 1.4, 1.8, 2.4])


@dataclass(frozen=True)
class Design:
    """A refined PID, and how it stands."""

    pid: Pid
    settling_time: float
    """Across the uncertainty; the spec's if that is met."""
    violation: float
    """0 if overshoot, Ms and noise are within their limits, and the loop settles."""
    crossover: float
    """Roughly the highest that a robust loop on this plant can have."""

    def rank(self, asked: float) -> tuple[float, bool, float]:
        """Lower is better: limits first, then settling time, which integral gain outweighs only in a near tie."""
        late = self.settling_time > asked * (1 + 1e-9)
        return round(self.violation, 2), late, 30 * math.log(self.settling_time) - math.log(abs(self.pid.ki))

    def reaches(self, asked: float) -> bool:
        """Whether it keeps the limits and settles in the time asked."""
        violation, late, _ = self.rank(asked)
        return not violation and not late


@dataclass(frozen=True, eq=False)
class Outlook:
    """What could be had if the best model were known to be the plant: all that more data could buy."""

    design: Design
    survey: Survey


def refine_to_spec(estimate: Estimate, goal: Goal, frequency: float, start: Pid | None) -> Design | None:
    """`frequency` is roughly the crossover that is wanted. None if no PID stabilises the plant."""
    hoped = outlook(estimate, goal, frequency, start)
    return across_uncertainty(estimate, goal, hoped) if hoped else None


def outlook(
    estimate: Estimate, goal: Goal, frequency: float, start: Pid | None, earlier: Outlook | None = None
) -> Outlook | None:
    """One model is several times quicker to judge than all, and leads to the right neighbourhood.

    An `earlier` outlook, on a slightly different estimate, saves the survey unless it has fallen well behind.
    """
    exact, asked = estimate.is_exact, goal.spec.settling_time or 0.0
    sure = Candidate(estimate.model).widened(goal.controller.sample_time, estimate.distortion)
    certain = estimate if exact else Estimate((sure,), estimate.noise)
    if earlier:
        lead = earlier.design
        around = Survey(_gains(lead.pid)[None], lead.settling_time, lead.crossover)
        design = _Problem(certain, goal, around, fine=False).solve(around.starts[0])
        slowest = lead.settling_time * (1 + 1e-9 if lead.settling_time <= asked else 1.5)
        if design and not design.violation and design.settling_time <= max(slowest, asked):
            return Outlook(design, replace(around, starts=earlier.survey.starts))
    surveyed = survey(estimate, goal, frequency, start)
    if surveyed is None:
        return None
    rank, problem = partial(Design.rank, asked=asked), _Problem(certain, goal, surveyed, fine=exact)
    best = None
    for gains in surveyed.starts:
        best = min(filter(None, (best, problem.solve(gains))), key=rank, default=None)
        if best and not exact and best.reaches(asked):
            break
    return Outlook(best, surveyed) if best else None


def across_uncertainty(estimate: Estimate, goal: Goal, hoped: Outlook) -> Design | None:
    """The design for every plant that the estimate allows."""
    lead, surveyed = hoped.design, hoped.survey
    if estimate.is_exact:
        return lead
    asked = goal.spec.settling_time or 0.0
    rank = partial(Design.rank, asked=asked)
    scaled = replace(surveyed, settling_time=max(surveyed.settling_time, lead.settling_time))
    problem, best = _Problem(estimate, goal, scaled, fine=True), None
    for gains in (_gains(lead.pid), surveyed.starts[-1]):
        best = min(filter(None, (best, problem.solve(gains))), key=rank, default=None)
        if best and not best.violation and best.settling_time <= 1.15 * lead.settling_time:
            break
    if best is None or not best.reaches(asked):
        return best
    least = (1 - _RESERVE_PRICE) * abs(best.pid.ki)

    def keeping(reserve: float, start: Design) -> Design | None:
        problem.reserve = reserve
        wary = problem.solve(_gains(start.pid))
        return wary if wary and wary.reaches(asked) and abs(wary.pid.ki) >= least else None

    small, usual, large = _RESERVES
    if wary := keeping(usual, best):
        return keeping(large, wary) or wary
    return keeping(small, best) or best


def _gains(pid: Pid) -> Floats:
    return np.array([pid.kp, pid.ti, pid.td, pid.b])


class _Problem:
    """The limits as smooth functions of the gains, and their solution by SQP."""

    def __init__(self, estimate: Estimate, goal: Goal, surveyed: Survey, *, fine: bool) -> None:
        self.goal, self.noise_gain = goal, goal.noise_gain_limit(estimate.noise)
        duration = 4 * surveyed.settling_time
        self.margins = FrequencyLoop(estimate, goal.controller, 4 / surveyed.settling_time, per_decade=50)
        most = int(np.clip(5 * duration * surveyed.crossover, 1270 if fine else 300, 4096))
        self.steps = TimeLoop(estimate, goal.controller, duration, most)
        self.spacing, self.longest = float(self.steps.time[1]), 0.58 * float(self.steps.time[-1])
        asked = min(goal.spec.settling_time or 0.0, self.longest)
        self.asked = max(1, math.floor(asked / self.spacing + 1e-9)) * self.spacing
        self.crossover, self.reserve = surveyed.crossover, 0.0

    def envelope(self, gains: Floats) -> tuple[Floats, Floats]:
        low, high = self.steps.envelope(gains)
        above = min(SETTLING_BAND, self.goal.spec.overshoot_limit / 100)
        return low - self.reserve * SETTLING_BAND, high + self.reserve * above

    def solve(self, gains: Floats) -> Design | None:
        """First the shortest settling time down to the spec's, then the highest integral gain at that."""
        search = _Search(self)
        search.descend(gains, _Aim.SOONER)
        # A lobe of the response that pokes out of the band is a local minimum, so leap past it.
        for _ in range(3):
            before = search.best
            if before is None or search.content:
                break
            leapt = search.descend(
                _gains(before.pid), _Aim.CALMER, max(self.asked, 0.7 * before.settling_time)
            )
            search.descend(leapt, _Aim.SOONER)
            if search.best and search.best.settling_time > 0.9 * before.settling_time:
                break
        for _ in range(3):
            before = search.best
            if before is None or before.violation:
                break
            search.descend(_gains(before.pid), _Aim.STRONGER, before.settling_time)
            if search.best and abs(search.best.pid.ki) < 2 * abs(before.pid.ki):  # not stopped by its box
                break
        return search.best


class _Aim(Enum):
    """The cost of each variable: log kp, log ki and kd relative to the start, b, log settling time, slack."""

    SOONER = (0, -0.02, 0, 0, 1, 5)
    CALMER = (0, 0, 0, 0, 0, 1)
    STRONGER = (0, -1, 0, 0, 0, 30)


class _Enough(Exception):
    """Ends a descent early."""


class _Search:
    """Runs of the solver that remember the best PID they came across, wherever they end."""

    def __init__(self, problem: _Problem) -> None:
        self._problem = problem
        self.best: Design | None = None
        self._start: Floats = np.zeros(4)
        self._last: Floats = np.zeros(4)
        self._aim, self._td_scale, self._idle = _Aim.SOONER, 1.0, 0
        self._known: tuple[bytes, Floats] = (b"", np.zeros(0))

    @property
    def content(self) -> bool:
        return (
            self.best is not None
            and not self.best.violation
            and self.best.settling_time <= self._problem.asked
        )

    def descend(self, gains: Floats, aim: _Aim, settling_time: float | None = None) -> Floats:
        """Gives the gains where it ended. Without a `settling_time`, that is a variable too."""
        problem, controller = self._problem, self._problem.goal.controller
        self._start, self._aim, self._known = gains, aim, (b"", np.zeros(0))
        self._last, self._idle = gains, 0
        self._td_scale = max(gains[2], 0.3 / problem.crossover)
        times = np.log([settling_time or problem.asked, settling_time or problem.longest])
        x = np.array([0, 0, gains[2] / self._td_scale, gains[3], times[0], 0])
        bounds = np.array([
            (-1.5, 1.5),
            (-1.5 if aim is _Aim.STRONGER else -5, 1.5),
            (0, x[2] + 3) if controller.structure == "pid" else (0, 0),
            (0, 1) if controller.setpoint_weight else (1, 1),
            times,
            (0, np.inf),
        ])  # fmt: skip
        free = bounds[:, 0] < bounds[:, 1]
        cost = np.array(aim.value, dtype=float)[free]

        def whole(part: Floats) -> Floats:
            values = x.copy()
            values[free] = part
            return values

        with suppress(_Enough):
            if settling_time is None:
                settles = problem.steps.settling_time(*problem.envelope(gains[None]))[0]
                x[4] = np.clip(math.log(min(settles, problem.longest / 2)), *times)
            x[5] = max(0.0, -self._limits(x[None]).min())
            minimize(  # type: ignore[call-overload]  # the stubs allow only scalar constraints
                lambda part: (cost @ part, cost),
                x[free],
                jac=True,
                method="SLSQP",
                bounds=Bounds(*bounds[free].T),
                constraints={
                    "type": "ineq",
                    "fun": lambda part: self._at(whole(part)),
                    "jac": lambda part: self._slopes(whole(part), free),
                },
                options={"maxiter": 25, "ftol": 2e-3},
            )
        return self._last

    def _at(self, x: Floats) -> Floats:
        if self._known[0] != x.tobytes():
            self._known = (x.tobytes(), self._limits(x[None])[0])
        return self._known[1]

    def _slopes(self, x: Floats, free: NDArray[np.bool_]) -> Floats:
        return np.asarray(
            (self._limits(x + _DIFFERENCE * np.eye(len(x))[free]) - self._at(x)).T / _DIFFERENCE
        )

    def _limits(self, x: Floats) -> Floats:
        """For each row of variables, values that are positive where a limit holds."""
        problem, spec = self._problem, self._problem.goal.spec
        kp = self._start[0] * np.exp(x[:, 0])
        ti, td = self._start[1] * np.exp(x[:, 0] - x[:, 1]), x[:, 2] * self._td_scale * np.exp(-x[:, 0])
        gains = np.column_stack([kp, ti, td, x[:, 3]])
        # Rows that differ only in settling time and slack come last, and share their loop.
        count = len(x) - (len(x) > 1 and np.array_equal(gains[-1], gains[-2]))
        gains, rows = gains[:count], np.minimum(np.arange(len(x)), count - 1)
        margins = problem.margins.margins(gains)
        low, high = problem.envelope(gains)
        fixed = np.hstack([
            (1 + spec.overshoot_limit / 100 + _least(-high)) / min(0.05, 0.01 + spec.overshoot_limit / 200),
            (_least(margins.distance) - 1 / spec.max_sensitivity) / 0.1 - 20 * ~margins.stable[:, None],
            (_least(margins.clearance) - CLEARANCE) / 0.2,
            4 * (1 - margins.noise_gain[:, None] / problem.noise_gain),
            1 - 4 * problem.goal.series * gains[:, 2:3] / gains[:, 1:2],
        ])  # fmt: skip
        if len(x) == 1 and margins.stable[0]:
            self._remember(gains[0], float(problem.steps.settling_time(low, high)[0]), float(fixed.min()))
        errors, slack = np.stack([high - 1, 1 - low], axis=1), x[:, 5:]
        late = np.array(
            [self._late(errors[row], time) for row, time in zip(rows, np.exp(x[:, 4]), strict=True)]
        )
        give = 0.002 if self._aim is _Aim.CALMER else 1.0
        limits = np.hstack([fixed[rows] + give * slack, 1 - late / SETTLING_BAND + slack])
        return np.asarray(np.nan_to_num(limits, nan=-1e3) - _INSIDE, dtype=float)

    def _late(self, errors: Floats, settling_time: float) -> Floats:
        """The largest error either way at the settling time, and in each stretch after it."""
        place = settling_time / self._problem.spacing
        before = int(place)
        then = errors[:, before] + (place - before) * (errors[:, before + 1] - errors[:, before])
        edges = np.minimum((place * _LATER).astype(int) + 1, errors.shape[1] - 1)
        return np.concatenate([then, np.maximum.reduceat(errors, edges, axis=1).ravel()])

    def _remember(self, gains: Floats, settling_time: float, least: float) -> None:
        problem = self._problem
        violation = (0.01 + _INSIDE - least if least < _INSIDE / 4 else 0.0) + (settling_time == math.inf)
        reached = min(max(settling_time, problem.asked), 2 * problem.longest)
        design, self._last = (
            Design(problem.goal.controller.pid(*gains), reached, violation, problem.crossover),
            gains,
        )
        new, old = design.rank(problem.asked), self.best.rank(problem.asked) if self.best else None
        self._idle = 0 if old is None or new < (*old[:2], old[2] - 0.003) else self._idle + 1
        if old is None or new < old:
            self.best = design
        if self._idle > _PATIENCE or (self._aim is not _Aim.STRONGER and self.content):
            raise _Enough


def _least(curves: Floats) -> Floats:
    """The lowest value in each of a few parts of every curve."""
    return np.minimum.reduceat(curves, np.arange(_PARTS) * curves.shape[1] // _PARTS, axis=1)
