"""The highest integral gain with which a real set-point change meets the spec, on every plant the estimate allows.

Saturation makes the figures jump with the gains, and a step of the simulation costs little more for hundreds of
PIDs than for one. So the search is by populations (the cross-entropy method), not by slopes.
"""

import math
from dataclasses import dataclass

import numpy as np

from autotuner.core.control.estimate import Candidate, Estimate
from autotuner.core.control.model import Floats
from autotuner.core.control.varying import VaryingEstimate
from autotuner.core.rigfile.goal import Goal
from autotuner.core.rigfile.spec import SETTLING_BAND
from autotuner.tuning.move_loop import VERDICT_STEPS, MoveLoop, Responses
from autotuner.tuning.robust import CLEARANCE, FrequencyLoop
from autotuner.tuning.spec_refinement import Design
from autotuner.tuning.spec_survey import robust_pids

_STEPS = (250, 900)  # of a simulation in the search: usually, and at most
_FINE_STEPS = (VERDICT_STEPS[0] // 2, VERDICT_STEPS[1] // 2)  # as long as the verdict's, over half its time
_HORIZON = 2.2  # settling times
_SURVEYED, _LIKELY, _SURE = 500, 200, 70  # PIDs in a generation
_LIKELY_GENERATIONS, _SURE_GENERATIONS, _FINE_GENERATIONS = 7, 6, 2
_ELITE = 10
_SPREAD = 1.3  # times the elite's own, since the best lies at its edge
_JITTER = (0.25, 0.03)  # first and last, so that an elite which has collapsed moves on
_AXES = 6  # of the uncertainty, in the search
_INSIDE = 0.94  # of the overshoot and of the band, for what the model's form leaves out
_EARLY = 0.99  # of the settling time, for the same
_MARGIN = 0.004  # of the distance from instability, since the verdict's grid is finer
# The price of a broken limit and of lateness, against the logarithm of the integral gain:
_BROKEN, _LATE, _LATER = 40.0, 8.0, 30.0
_WEIGHTS = (1.0, 0.0, 1.0, 0.5)  # of the set-point, in turn among the PIDs that are surveyed


@dataclass(frozen=True, eq=False)
class MoveOutlook:
    """What could be had if the best models were known to be the plant."""

    design: Design
    gains: Floats
    """The last generation and its elite, the best first."""
    duration: float
    """That a simulation has to cover."""
    least_settling_time: float | None
    """With the actuator at its limit, and no need to stop."""


def move_outlook(
    local: Estimate,
    varying: VaryingEstimate,
    goal: Goal,
    frequency: float,
    earlier: MoveOutlook | None = None,
) -> MoveOutlook | None:
    """None if no PID stabilises the plant. `local` is the plant for small signals at the operating point."""
    sure = Candidate(local.model).widened(goal.controller.sample_time, local.distortion)
    certain = Estimate((sure,), local.noise)
    gains, crossovers = robust_pids(certain, goal, frequency)
    if not len(gains):
        return None
    gains = gains[np.linspace(0, len(gains) - 1, min(len(gains), _SURVEYED)).astype(int)]
    if goal.controller.setpoint_weight:
        gains[:, 3] = np.resize(_WEIGHTS, len(gains))
    gains = np.vstack([gains, earlier.gains]) if earlier else gains
    crossover, asked = float(crossovers.max()), goal.spec.settling_time or 0.0
    least = _least_settling_time(varying, goal, max(asked, 4 / crossover))
    duration = _HORIZON * max(asked, min(least or 0.0, 1e3 / crossover) + 4 / crossover)
    for _ in range(3):
        search = _Search(certain, _loop(varying, goal, duration, _STEPS), goal, crossover, 0.0)
        gains = search.ranked(gains)
        if search.design.settling_time < math.inf:
            break
        duration *= 3
    gains = search.evolved(gains[:_ELITE], _LIKELY, np.geomspace(*_JITTER, _LIKELY_GENERATIONS))
    return MoveOutlook(search.design, gains[:_SURE], duration, least)


def move_across_uncertainty(
    local: Estimate, varying: VaryingEstimate, goal: Goal, hoped: MoveOutlook, doubt: float = 1.0
) -> Design:
    """The design for that share of the move's uncertainty. The margins are those of the `local` estimate."""
    lead = hoped.design
    gains = hoped.gains
    for steps, jitters in (
        (_STEPS, np.geomspace(*_JITTER, _SURE_GENERATIONS)),
        (_FINE_STEPS, np.geomspace(3 * _JITTER[1], _JITTER[1], _FINE_GENERATIONS)),
    ):
        loop = _loop(varying, goal, hoped.duration, steps)
        loop.narrow(gains[0], _AXES, 0.7 * min(lead.settling_time, hoped.duration / 2))
        search = _Search(local, loop, goal, lead.crossover, doubt)
        gains = search.evolved(gains[:_ELITE], _SURE, jitters)
    return search.design


def _loop(varying: VaryingEstimate, goal: Goal, duration: float, steps: tuple[int, int]) -> MoveLoop:
    assert goal.spec.step_from is not None
    return MoveLoop(varying, goal.controller, (goal.spec.step_from, varying.frame.point[1]), duration, steps)


def _least_settling_time(varying: VaryingEstimate, goal: Goal, duration: float) -> float | None:
    for factor in (1, 5, 25):
        if (least := _loop(varying, goal, factor * duration, _STEPS).flat_out()) != math.inf:
            break
    return least


class _Search:
    """Remembers the best PID that it has judged."""

    design: Design

    def __init__(self, local: Estimate, loop: MoveLoop, goal: Goal, crossover: float, doubt: float) -> None:
        self._loop, self._goal, self._crossover, self._doubt = loop, goal, crossover, doubt
        self._margins = FrequencyLoop(local, goal.controller, crossover / 4, per_decade=50)
        self._noise_gain, self._random = goal.noise_gain_limit(local.noise), np.random.default_rng(0)
        self._best: tuple[Floats, Floats] = np.zeros((0, 4)), np.zeros(0)

    def evolved(self, gains: Floats, size: int, jitters: Floats) -> Floats:
        """From those few, the best first, for a generation with each jitter."""
        for jitter in jitters:
            unjudged = gains[: _ELITE * (not len(self._best[0]))]
            gains = self.ranked(np.vstack([unjudged, self._offspring(gains, size, jitter)]))
        return gains

    def ranked(self, gains: Floats) -> Floats:
        """These and the elite so far, the best first."""
        with np.errstate(all="ignore"):  # a loop that overflows gets an infinite cost
            costs, violations, settling = self._judged(gains)
        best, (earlier, earlier_costs) = int(np.argmin(costs)), self._best
        if not len(earlier) or costs[best] < earlier_costs[0]:
            pid, asked = self._goal.controller.pid(*gains[best]), self._goal.spec.settling_time or 0.0
            self.design = Design(
                pid, max(float(settling[best]), asked), float(violations[best]), self._crossover
            )
        gains, costs = np.vstack([earlier, gains]), np.r_[earlier_costs, costs]
        order = np.argsort(costs, kind="stable")
        self._best = gains[order[:_ELITE]], costs[order[:_ELITE]]
        return gains[order]

    def _offspring(self, gains: Floats, size: int, jitter: float) -> Floats:
        """About the best few, and spread as the elite is."""
        kp, ti, td, b = gains[:_ELITE].T
        elite = np.column_stack(
            [np.log(abs(kp)), np.log(abs(kp / ti)), np.arcsinh(4 * td * self._crossover), b]
        )
        parents = elite[np.minimum(self._random.geometric(0.4, size), len(elite)) - 1]
        mixing = self._random.standard_normal((size, len(elite))) / math.sqrt(len(elite))
        reach = self._random.uniform(0.2, 1, (size, 1))
        away = _SPREAD * mixing @ (elite - elite.mean(axis=0)) + jitter * self._random.standard_normal(
            (size, 4)
        )
        log_kp, log_ki, lead, b = (parents + reach * away).T
        controller, ti = self._goal.controller, np.exp(log_kp - log_ki)
        td = np.sinh(np.maximum(lead, 0)) / (4 * self._crossover) * (controller.structure == "pid")
        td = np.minimum(td, ti / 4.01) if self._goal.series else td
        b = np.clip(b, 0, 1) if controller.setpoint_weight else np.ones(size)
        return np.column_stack([np.sign(kp[0]) * np.exp(log_kp), ti, td, b])

    def _judged(self, gains: Floats) -> tuple[Floats, Floats, Floats]:
        """The cost of each, by how much it breaks the limits, and its settling time."""
        spec, margins = self._goal.spec, self._margins.margins(gains)
        responses = self._loop.responses(gains, self._doubt)
        excesses = [
            (1 / spec.max_sensitivity + _MARGIN - margins.distance.min(axis=1)) * 10,
            (CLEARANCE - margins.clearance.min(axis=1)) * 5,
            (margins.noise_gain / self._noise_gain - 1) * 4,
            (responses.overshoot - _INSIDE * spec.overshoot_limit) / min(5, 1 + spec.overshoot_limit / 2),
        ]
        excess = np.maximum(excesses, 0).sum(axis=0) + 20 * ~margins.stable
        violations = np.nan_to_num(np.where(excess > 0, excess + 0.01, 0.0), nan=1e3)
        settling, lateness = self._lateness(responses)
        costs = _BROKEN * (np.log1p(violations) + 0.1 * (violations > 0)) + lateness
        return costs - np.log(abs(gains[:, 0] / gains[:, 1])), violations, settling

    def _lateness(self, responses: Responses) -> tuple[Floats, Floats]:
        """A lobe that pokes out of the band makes the settling time jump, so its height counts too."""
        asked, horizon = self._goal.spec.settling_time or 0.0, responses.time[-1]
        settling = responses.settling_time(_INSIDE * SETTLING_BAND) / _EARLY
        aim = max(asked, responses.time[1])
        left = (
            np.nan_to_num(responses.errors[:, responses.time >= asked].max(axis=1), nan=1e3) / SETTLING_BAND
        )
        late = _LATE + _LATER * np.log(np.minimum(settling, horizon) / aim) + np.log1p(left)
        return settling, np.where(settling > asked, late, 0.0)
