"""The numbers of a trial: how large a step is safe, how long to watch it, and what it showed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from autotuner.core.control.model import Floats, Model
from autotuner.core.control.pid import Pid
from autotuner.core.control.record import Record
from autotuner.core.results.result import COARSEST, Result, Verification
from autotuner.core.rigfile.spec import Spec
from autotuner.estimation.step_figures import StepFigures, step_figures
from autotuner.tuning.prediction import predict, step_responses

_CLEAR_STEP = 100  # times the noise: a larger step shows no more, and meets more nonlinearity


@dataclass(frozen=True, eq=False)
class TrialPlan:
    """A set-point step, and the answer that the model expects to a unit one."""

    step: float
    largest: float
    """The largest step that the limits allow, of the same sign."""
    settling_time: float
    """As expected."""
    duration: float
    approach: Pid
    """Brings the plant to rest before the step."""
    time: Floats
    expected: Floats


@dataclass(frozen=True)
class Limits:
    """What a plan needs of the rig; a plug-in's settings need not survive the trip to a worker."""

    sample_time: float
    amplitude: float
    max_rate: float
    below: float
    """The sensor's room below its level."""
    above: float
    settling_time: float


def plan_trial(model: Model, pid: Pid, noise: float, limits: Limits) -> TrialPlan:
    """The step is as large as needed to stand clear of the noise, if actuator and sensor have the room."""
    sample_time = limits.sample_time
    predicted = predict(model, pid, sample_time)
    quickest = max(4 / (predicted.crossover or math.inf) + model.delay, 12 * sample_time)
    settling_time = max(
        min(predicted.settling_time or math.inf, max(10 * quickest, limits.settling_time)), quickest
    )
    duration = 2 * max(settling_time, min(limits.settling_time, 3 * settling_time))
    steps = step_responses(model, pid, sample_time, duration)
    room = max(limits.amplitude - 2 * noise * (predicted.noise_gain or 0), limits.amplitude / 2)
    # A rate limit may round off the first kick, as long as that is over within a moment.
    moment = max(1, round(0.02 * settling_time / steps.time[1]))
    effort = np.r_[np.zeros(moment), steps.effort]
    largest = min(
        0.85 * room / abs(effort).max(),
        limits.max_rate * moment * steps.time[1] / abs(effort[moment:] - effort[:-moment]).max(),
        0.5 * max(limits.below, limits.above) / steps.setpoint.max(),
    )
    size = min(largest, max(_CLEAR_STEP * noise, largest / 4))
    # Integral action would wind up on the way back to rest, and leave a slow tail under the step.
    without = Pid(pid.kp, 0.0, pid.td, pid.n)
    approach = without if (predict(model, without, sample_time).ms or math.inf) < 2.5 else pid
    step = float(size if limits.above >= limits.below else -size)
    return TrialPlan(
        step, math.copysign(largest, step), settling_time, duration, approach, steps.time, steps.setpoint
    )


def measure_trial(
    plan: TrialPlan, before: Record, steps: Sequence[Record], level: float, noise: float
) -> StepFigures:
    """`steps` go away from `level` and back in turn, and are averaged.

    `before` is the loop at rest, which shows how much of the noise a mean over time does not remove.
    """
    time = steps[0].time - steps[0].time[0]
    window = max(1, round(plan.settling_time / 4 / steps[0].sample_time))
    means = np.convolve(before.sensor - level, np.ones(window) / window, "valid")
    noise = max(noise, float(np.std(means)) * math.sqrt(window)) / math.sqrt(len(steps))
    moves = [np.interp(time, each.time - each.time[0], (each.sensor - level) / plan.step) for each in steps]
    response = np.mean([1 - move if number % 2 else move for number, move in enumerate(moves)], axis=0)
    expected = np.interp(time, plan.time, plan.expected)
    return step_figures(time, response, expected, noise / abs(plan.step), window)


def largest_spike(result: Result) -> float:
    """A larger jump of the sensor is passed over in a trial, as the finding asks of the real controller."""
    return min((each.size for each in result.findings if each.code == "outliers"), default=math.inf) / 2


def verification(
    figures: StepFigures, spec: Spec, *, step: float, start: float, trials: int, steps: int = 1
) -> Verification:
    return Verification(
        overshoot=figures.overshoot,
        settling_time=figures.settling_time,
        meets_spec=figures.resolution <= COARSEST and meets(figures, spec),
        resolution=figures.resolution,
        step=step,
        start=start,
        trials=trials,
        steps=steps,
        spec=spec,
        conclusive=is_conclusive(figures, spec),
    )


def with_trial(result: Result, verified: Verification, figures: StepFigures) -> Result:
    """With the verdict that the trial of its gains leaves."""
    assert verified.spec
    # A trial by a looser spec than the gains promise can still break that promise, if it is of the same step.
    promise = result.spec if result.meets_spec else None
    broken = promise and promise.step_from == verified.spec.step_from and not meets(figures, promise)
    update: dict[str, object] = {"verified": verified}
    if not verified.conclusive:
        warning = (
            f"the trial proves nothing, so the verdict is the prediction's: noise blurs the largest safe step by "
            f"{figures.resolution:.2g} %; allow a larger amplitude, or lower spec.actuator_noise"
        )
        update |= {"warnings": (*result.warnings, warning)}
    elif verified.missed or broken:
        warning = f"on the plant these gains missed the spec ({told(verified)})"
        update |= {
            "meets_spec": False,
            "failed_gains": result.controller,
            "warnings": (*result.warnings, warning),
        }
    return result.model_copy(update=update)


def told(verified: Verification) -> str:
    settled = (
        "not settled" if verified.settling_time is None else f"settled in {verified.settling_time:.3g} s"
    )
    return f"{verified.overshoot:.1f} % overshoot, {settled}"


def is_conclusive(figures: StepFigures, spec: Spec) -> bool:
    """An overshoot far beyond the spec shows through any noise."""
    return figures.resolution <= COARSEST or figures.overshoot > spec.overshoot_limit + figures.resolution


def meets(figures: StepFigures, spec: Spec) -> bool:
    settled = figures.settling_time is not None and figures.settling_time <= (spec.settling_time or math.inf)
    return settled and figures.overshoot <= spec.overshoot_limit


def steps_needed(figures: StepFigures, made: int, enlarged: float = 1.0) -> int:
    """How many steps, so many times as large, would average the noise down to where the trial tells."""
    return math.ceil(made * (figures.resolution / enlarged / COARSEST) ** 2)
