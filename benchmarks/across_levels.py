"""Specs that are asked of a real move or of a range: what a PID does on the physics, and the best that one can do."""

import math

import numpy as np

from autotuner.core.control.estimate import Estimate
from autotuner.core.control.pid import Pid
from autotuner.core.control.schedule import scheduled
from autotuner.core.results.result import Result
from autotuner.core.rigfile.goal import Goal
from autotuner.core.rigfile.rig import Rig
from autotuner.core.rigfile.spec import SETTLING_BAND
from autotuner.tuning.prediction import predict
from autotuner.tuning.robust import FrequencyLoop
from autotuner.tuning.spec_survey import robust_pids
from benchmarks.field_plants import Physics

_HORIZON = 5  # settling times
_LEVELS = 9
_ROUNDS, _TRIED = 5, 300


def moved(physics: Physics, gains: np.ndarray, step: float, duration: float) -> tuple[np.ndarray, np.ndarray]:
    """Overshoot and settling time from rest to the level, for each row of kp, ti, td, b.

    It shares no code with the tuner's own simulation. The integral skips a step that would deepen a saturation.
    """
    kp, ti, td, b = gains.T
    state = np.outer(physics.steady(physics.rest_actuator), np.ones(len(gains)))
    start, parts = state[-1, 0], math.ceil(step / physics.time_scale / physics.longest_step)
    part, way = step / physics.time_scale / parts, physics.level - start
    lag, count = physics.delay / part, math.ceil(duration / step)
    commands = np.full((count * parts + int(lag) + 1, len(gains)), physics.rest_actuator)
    integral, filtered, shares = physics.rest_actuator, start, np.zeros((count, len(gains)))
    for index in range(count):
        sensor = state[-1]
        shares[index], rate = (sensor - start) / way, (sensor - filtered) / (td / 10 + step)
        filtered, more = filtered + step * rate, kp * step / ti * (physics.level - sensor)
        wanted = kp * (b * way - (sensor - start) - td * rate) + integral + more
        held = np.clip(wanted, *physics.actuator_limits)
        integral = integral + more * ((wanted - held) * more <= 0)
        for now in range(index * parts, (index + 1) * parts):
            commands[now + int(lag) + 1] = held
            felt = lag % 1 * commands[now] + (1 - lag % 1) * commands[now + 1]
            half = state + part / 2 * np.array(physics.rates(state, felt))
            state = state + part * np.array(physics.rates(half, felt))
    outside = ~(abs(shares - 1) <= SETTLING_BAND)
    settled = count - np.argmax(outside[::-1], axis=0)
    return 100 * np.maximum(shares.max(axis=0) - 1, 0), np.where(
        settled < 0.8 * count, settled * step, np.inf
    )


def best_move(physics: Physics, plant: Estimate, goal: Goal, guess: float) -> tuple[Pid, float]:
    """By a random search: the quickest PID, or with a settling time the strongest that meets it, and its own time."""
    spec, step, rng = goal.spec, goal.controller.sample_time, np.random.default_rng(0)
    gains, crossovers = robust_pids(plant, goal, 4 / guess)
    loop = FrequencyLoop(plant, goal.controller, crossovers.max() / 4, per_decade=60)
    gains = gains[rng.permutation(len(gains))[: 2 * _TRIED]]
    for number in range(_ROUNDS):
        if goal.controller.setpoint_weight:
            gains[5:, 3] = np.clip(gains[5:, 3] + rng.normal(0, 0.5 / 2**number, len(gains) - 5), 0, 1)
        margins = loop.margins(gains)
        robust = margins.stable & (margins.distance.min(axis=1) > 1 / spec.max_sensitivity)
        robust &= margins.noise_gain <= goal.noise_gain_limit(plant.noise)
        with np.errstate(all="ignore"):
            overshoot, settling = moved(physics, gains, step, 2.5 * guess)
        late = np.minimum(settling, 9 * guess) / (spec.settling_time or step)
        costs = 1e3 * (~robust + np.maximum(overshoot - spec.overshoot, 0)) + 30 * np.log(np.maximum(late, 1))
        order = np.argsort(costs + 9 * (late > 1) - np.log(abs(gains[:, 0] / gains[:, 1])))[:5]
        best, time = gains[order], float(settling[order[0]])
        factors = np.exp(rng.normal(0, 0.3 / 1.6**number, (_TRIED, 4)) * [1, 1, 1, 0])
        gains = np.vstack([best, best[rng.integers(5, size=_TRIED)] * factors])
    return goal.controller.pid(*best[0]), time


def delivers(physics: Physics, rig: Rig, result: Result) -> bool:
    """Whether the result's gains meet the rig's spec on the physics."""
    spec, step = rig.spec, rig.controller.sample_time
    for level in np.linspace(*spec.range, _LEVELS) if spec.range else [physics.level]:
        pid = scheduled(result.schedule, level) if result.schedule else result.controller
        seen = predict(physics.linear(level), pid, step)
        if not seen.stable or seen.ms > spec.max_sensitivity:
            return False
        overshoot, settling_time = seen.overshoot, seen.settling_time or math.inf
        if not spec.range:
            gains = np.array([[pid.kp, pid.ti, pid.td, pid.b]])
            (overshoot,), (settling_time,) = moved(physics, gains, step, _HORIZON * spec.settling_time)
        if overshoot > spec.overshoot_limit or settling_time > spec.settling_time * (1 + 1e-9):
            return False
    return True
