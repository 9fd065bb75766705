"""A tune from a known plant, and every method that applies to it side by side."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from autotuner.core.control.estimate import Estimate
from autotuner.core.control.model import Model, Point
from autotuner.core.control.pid import Pid
from autotuner.core.results.result import Prediction, Result
from autotuner.core.rigfile.goal import Goal
from autotuner.core.rigfile.spec import Spec
from autotuner.core.rigfile.tuning import Method, Refinement
from autotuner.design.conclusion import design_frequency
from autotuner.design.small_steps import conclude
from autotuner.tuning.methods import RULES


@dataclass(frozen=True)
class Alternative:
    """One method's PID on the plant. `controller` is None if its loop would be unstable."""

    method: Method
    refine: Refinement
    controller: Pid | None
    predicted: Prediction | None
    meets_spec: bool | None


def usual_sample_time(model: Model, spec: Spec) -> float:
    """A round time that is short beside the settling time, or beside the plant's delay and its quicker lags."""
    lags = sorted(1 / abs(pole) for pole in model.poles if pole)
    scale = spec.settling_time or 5 * (model.delay + sum(lags[:-1]) or sum(lags) / 5 or 1.0)
    return float(f"{scale / 200:.0e}")


def design(estimate: Estimate, goal: Goal, points: Sequence[Point] = ()) -> Result:
    """`points` are those of a table, on which the margins are then refined directly."""
    point = _point(estimate.model, goal)
    result, frequency = conclude(estimate, point, goal, points=points).result, point.frequency
    outside = bool(points) and not points[0].frequency <= frequency <= points[-1].frequency
    warnings = (
        f"ωc = {frequency:.3g} rad/s lies outside the table, so the plant there is the model's guess",
    ) * outside
    return result.model_copy(update={"tones": tuple(points), "warnings": warnings + result.warnings})


def compare(estimate: Estimate, goal: Goal, points: Sequence[Point] = ()) -> list[Alternative]:
    """Both refinements, and each rule whose range the plant lies in."""
    choices: list[tuple[Method, Refinement]] = [("de-keyser", "spec"), ("de-keyser", "margins")]
    choices += [(method, "none") for method in RULES if method != "hinf" or goal.tuning.gamma]
    alternatives = []
    for method, refine in choices:
        chosen = replace(goal, tuning=goal.tuning.model_copy(update={"method": method, "refine": refine}))
        conclusion = conclude(estimate, _point(estimate.model, goal), chosen, points=points)
        if conclusion.applies or method == "de-keyser":
            result = conclusion.result
            alternatives.append(
                Alternative(method, refine, result.controller, result.predicted, result.meets_spec)
            )
    return alternatives


def _point(model: Model, goal: Goal) -> Point:
    frequency = design_frequency(model, goal)
    return Point.of(frequency, complex(model.response(frequency)))
