"""From an estimate to a result: the first PID, and the prediction and the verdict for any PID."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from autotuner.core.control.estimate import Estimate
from autotuner.core.control.floor import TINY
from autotuner.core.control.model import Floats, Model, Point
from autotuner.core.results.result import Iteration, Prediction, Result
from autotuner.core.rigfile.goal import Goal
from autotuner.tuning.garcia import refine_margins
from autotuner.tuning.methods import first_pid
from autotuner.tuning.move_loop import MoveFigures
from autotuner.tuning.prediction import predict_at
from autotuner.tuning.reduction import first_order
from autotuner.tuning.robust import Assured, assure
from autotuner.tuning.sampled import integral_sign
from autotuner.tuning.spec_refinement import Design

_VAGUE = 0.5  # with the plant's gain at crossover this uncertain, no figure means anything


@dataclass(frozen=True)
class Conclusion:
    """A result that still lacks its rig and its run, and what stands behind its verdict."""

    result: Result
    design: Design | None
    applies: bool
    """Whether the plant lies in the range of the method's rule."""


@dataclass(frozen=True)
class Draft:
    """The method's PID, refined as far as the margins."""

    result: Result
    applies: bool


def draft(estimate: Estimate, point: Point, goal: Goal, points: Sequence[Point] = ()) -> Draft:
    """`point` is the plant at ωc, and `points` a table that the model came from."""
    model, tuning = estimate.model, goal.tuning
    measured = "reverse" if integral_sign(model) < 0 else "direct"
    action = tuning.action or measured
    first = first_pid(model, point, goal, reverse=action == "reverse")
    # What is wrong with the first PID is of no concern once refinement has replaced it.
    warnings = list(first.warnings if tuning.refinement == "none" or tuning.method != "de-keyser" else ())
    if action != measured:
        warnings.append(
            f"tuning.action says {action}, but the plant was found {measured}-acting: check the wiring"
        )

    pid = first.pid
    iterations: tuple[Iteration, ...] = ()
    if tuning.refinement != "none":

        def uncertainty(frequency: Floats) -> Floats:
            return np.asarray(estimate.radius(frequency) / (abs(model.response(frequency)) + TINY))

        refined = (
            refine_margins(points, pid, goal) if points else refine_margins(model, pid, goal, uncertainty)
        )
        pid, iterations = (
            goal.controller.pid(refined.pid.kp, refined.pid.ti, refined.pid.td, refined.pid.b),
            refined.iterations,
        )
        warnings += refined.warnings if tuning.refinement == "margins" else ()

    result = Result(
        rig=None,
        outcome="done",
        spec=goal.spec,
        sample_time=goal.controller.timing.period,
        method=tuning.method,
        refine=tuning.refinement,
        noise=estimate.noise or None,
        point=point,
        initial=first.pid,
        model=model,
        iterations=iterations,
        controller=pid,
        warnings=tuple(warnings),
    )
    return Draft(result, first.in_range)


def design_frequency(model: Model, goal: Goal) -> float:
    """ωc for a plant that is known already. With no settling time, it is one that a PI loop could cross over at."""
    spec, timing = goal.spec, goal.controller.timing
    if goal.tuning.frequency or spec.settling_time:
        return goal.tuning.frequency or spec.crossover(spec.settling_time or 0)
    return 0.5 / (first_order(model, timing.period).delay + timing.delay + 2 * timing.period)


def judged(
    result: Result, estimate: Estimate, goal: Goal, frequency: float, move: MoveFigures | None = None
) -> Result:
    """With the prediction and the verdict for its gains. The figures of a `move` replace those of a small step."""
    pid = result.controller
    assert pid

    def amended(*warnings: str, **fields: object) -> Result:
        return result.model_copy(update={"warnings": result.warnings + warnings, **fields})

    predicted = predict_at(estimate.model, pid, goal.controller.timing)
    if not predicted.stable:
        advice = "no PID was found that holds it" if result.refine == "spec" else 'try refine = "spec"'
        warning = f"these gains would make the loop unstable, so they are withheld: {advice}"
        return amended(warning, controller=None, predicted=predicted, meets_spec=False)
    at = np.array([predicted.crossover or frequency])
    if result.refine != "spec" and estimate.radius(at)[0] > _VAGUE * abs(estimate.model.response(at)[0]):
        return amended(f"the record is too vague at {at[0]:.3g} rad/s to tell what these gains will do")
    scale = max(predicted.settling_time or 40 / at[0], 4 / at[0])
    assured = assure(estimate, goal.controller, pid, scale)
    if not assured.stable and result.refine == "spec":
        warning = (
            "no PID is sure to be stable on every plant that fits the data: measure longer or more strongly"
        )
        return amended(warning, controller=None, meets_spec=False)
    if move:
        settling_time = move.settling_time if move.settling_time < math.inf else None
        predicted = predicted.model_copy(update={"overshoot": move.overshoot, "settling_time": settling_time})
        assured = replace(assured, overshoot=move.worst_overshoot, settling_time=move.worst_settling_time)
    slower = goal.spec.settling_time is None or assured.settling_time > goal.spec.settling_time * (1 + 1e-9)
    return amended(
        *_shortfalls(predicted, assured, goal, estimate.noise),
        predicted=predicted,
        meets_spec=assured.meets(goal.spec),
        achievable_settling_time=assured.settling_time
        if slower and assured.settling_time < math.inf
        else None,
    )


def _shortfalls(predicted: Prediction, assured: Assured, goal: Goal, noise: float) -> list[str]:
    """A plain word for each part of the spec that is not sure to hold."""
    if not assured.stable:
        return [
            "these gains are not sure to be stable: some plants that fit the data would be unstable with them"
        ]
    spec, shortfalls = goal.spec, []
    for name, unit, likely, worst, limit in (
        ("overshoot", " %", predicted.overshoot, assured.overshoot, spec.overshoot_limit),
        (
            "settling time",
            " s",
            predicted.settling_time,
            assured.settling_time,
            spec.settling_time or math.inf,
        ),
        ("Ms", "", predicted.ms, assured.ms, spec.max_sensitivity),
    ):
        if math.isfinite(worst) and worst <= limit * (1 + 1e-9):
            continue
        if likely is None or (worst == math.inf and likely <= limit):
            shortfalls.append(f"the {name} cannot be bounded from these data")
        elif likely > limit:
            shortfalls.append(
                f"the {name} will be about {likely:.3g}{unit}, where {limit:.3g}{unit} was asked"
            )
        else:
            shortfalls.append(
                f"the {name} should be {likely:.3g}{unit}, but within the measurement's uncertainty it may be "
                f"{worst:.3g}{unit}, where {limit:.3g}{unit} was asked"
            )
    if assured.blind_at is not None:
        shortfalls.append(
            f"the loop's gain matters near {assured.blind_at:.3g} rad/s, where the plant was not measured well "
            "enough to rule out a resonance"
        )
    if assured.noise_gain > 1.02 * goal.noise_gain_limit(noise):
        share = 100 * assured.noise_gain * noise / goal.actuator_span
        shortfalls.append(
            f"sensor noise will move the actuator by {share:.2g} % of its range, "
            f"over spec.actuator_noise = {spec.actuator_noise:g} %"
        )
    return shortfalls
