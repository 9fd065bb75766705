"""A coarse look at every PID that could run the best model, to find where refinement should start."""

import math
from dataclasses import dataclass, replace

import numpy as np

from autotuner.core.control.estimate import Candidate, Estimate
from autotuner.core.control.model import Floats
from autotuner.core.control.pid import Pid
from autotuner.core.rigfile.goal import Goal
from autotuner.tuning import sampled
from autotuner.tuning.robust import CLEARANCE, FrequencyLoop, TimeLoop

_SURVEYED = 700
_SIMULATED = 400
_SLOWEST = 1 / 4  # of the highest crossover: on small steps a slower loop gains nothing


@dataclass(frozen=True, eq=False)
class Survey:
    """Promising PIDs, and the time scales on which to judge them."""

    starts: Floats
    """Rows of kp, ti, td, b, the most promising first."""
    settling_time: float
    """Of the quickest, or the spec's if that is slower."""
    crossover: float
    """The highest that a robust loop can have."""


def survey(estimate: Estimate, goal: Goal, frequency: float, given: Pid | None) -> Survey | None:
    """None if no PID was found that is even stable."""
    best = replace(estimate, candidates=(Candidate(estimate.model),))
    gains, crossovers = robust_pids(best, goal, frequency, given, slowest=_SLOWEST)
    if not len(gains):
        return None
    crossover = float(crossovers.max())
    quickest = 4 / crossover + estimate.model.delay + goal.controller.timing.delay
    aim = min(max(goal.spec.settling_time or 0, quickest), 30 * quickest)
    return _simulated(best, goal, gains[:_SIMULATED], aim, crossover)


def robust_pids(
    estimate: Estimate, goal: Goal, frequency: float, given: Pid | None = None, slowest: float = 0.0
) -> tuple[Floats, Floats]:
    """Rows of gains that keep the margins, and their crossovers: few below `slowest` times the highest."""
    loop = FrequencyLoop(estimate, goal.controller, frequency, per_decade=24)
    period, delay = goal.controller.timing.period, estimate.model.delay + goal.controller.timing.delay
    highest = min(60 * frequency, 1.2 / (period + delay / 2))
    gains = _spread(estimate, goal, min(frequency, highest) / 50, highest)
    if given and given.ti > 0:
        gains = np.vstack([[given.kp, given.ti, given.td, given.b], gains])
    gains, crossovers = _robust(loop, goal, estimate.noise, gains)
    if not len(gains):
        return gains, crossovers
    # A second, denser look just below the highest crossover, where the good PIDs are.
    top = float(crossovers.max())
    gains = np.vstack([gains[crossovers > slowest * top], _spread(estimate, goal, top / 6, 1.3 * top)])
    return _robust(loop, goal, estimate.noise, gains)


def _robust(loop: FrequencyLoop, goal: Goal, noise: float, gains: Floats) -> tuple[Floats, Floats]:
    """The stable PIDs that keep the limits on Ms and noise, or come nearest to it, and their crossovers."""
    margins = loop.margins(gains)
    excess = np.max(
        [
            1 / (margins.distance.min(axis=1) * goal.spec.max_sensitivity),
            1 + CLEARANCE - margins.clearance.min(axis=1),
            margins.noise_gain / goal.noise_gain_limit(noise),
        ],
        axis=0,
    )
    stable = margins.stable & np.isfinite(excess)
    kept = stable & (excess <= max(1.03, 1.1 * excess[stable].min(initial=np.inf)))
    return gains[kept], margins.crossover[kept]


def _spread(estimate: Estimate, goal: Goal, lowest: float, highest: float) -> Floats:
    """PIDs spread evenly over crossover frequency and over the phases of their parts there."""
    model, controller = estimate.model, goal.controller
    # An additive recurrence fills the cube more evenly than random numbers do.
    cube = np.outer(np.arange(1, _SURVEYED + 1), [0.8191725134, 0.6710436067, 0.5497004779]) % 1
    crossover = lowest * (highest / lowest) ** cube[:, 0]
    ti = 0.05 * 6000 ** cube[:, 1] / crossover
    td = 4 * cube[:, 2] ** 3 / crossover * (controller.structure == "pid")
    td = np.minimum(td, ti / 4.2) if goal.series else td
    delta = sampled.difference(controller.timing.period, 1j * crossover)
    shape = 1 + 1 / (ti * delta) + sampled.derivative(td, controller.filter_for(td), delta)
    kp = sampled.integral_sign(model) / abs(shape * model.response(crossover))
    return np.column_stack([kp, ti, td, np.ones(_SURVEYED)])


def _simulated(estimate: Estimate, goal: Goal, gains: Floats, first_aim: float, crossover: float) -> Survey:
    """Ranks by the step response, on a longer time scale if nothing settles on this one."""
    weights = np.linspace(0, 1, 6) if goal.controller.setpoint_weight else np.ones(1)
    rows = np.vstack([np.column_stack([gains[:, :3], np.full(len(gains), b)]) for b in weights])
    for aim in first_aim * 4.0 ** np.arange(4):
        loop = TimeLoop(estimate, goal.controller, 4 * aim, most=int(np.clip(8 * aim * crossover, 256, 1024)))
        # The response is affine in b, so the two ends give every weight between.
        steps = loop.envelope(rows[-len(gains) :])[0]
        if len(weights) > 1:
            unweighted = loop.envelope(rows[: len(gains)])[0]
            steps = np.vstack([unweighted + b * (steps - unweighted) for b in weights])
        settling = loop.settling_time(steps, steps)
        over = np.maximum(0, steps.max(axis=1) - 1 - goal.spec.overshoot_limit / 100)
        if np.isfinite(settling[over <= over.min() + 0.02]).any():
            break
    slowness = np.log(np.minimum(settling, 8 * aim)) + 20 * over
    quickest = int(np.argmin(slowness))
    reached = max(goal.spec.settling_time or 0, min(float(settling[quickest]), 4 * aim))
    # Settling time jumps, so nearness to it is better told by the error that is left then.
    target = min(goal.spec.settling_time or 0.8 * reached, 2 * aim)
    left = abs(steps[:, loop.time >= target] - 1).max(axis=1)
    strongest = int(
        np.argmax(np.log(abs(rows[:, 0] / rows[:, 1])) - 30 * (np.maximum(left - 0.02, 0) + over))
    )
    nearest = int(np.argmin(left + over))
    order = (
        [strongest, nearest, quickest] if math.isclose(reached, target) else [quickest, nearest, strongest]
    )
    return Survey(rows[list(dict.fromkeys(order))], float(min(reached, 4 * aim)), crossover)
