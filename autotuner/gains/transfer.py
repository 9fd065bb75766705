"""A result's gains on a controller that may differ from the one that they were tuned for."""

import math

from autotuner.core.control.forms import Unfit
from autotuner.core.control.schedule import ScheduleRow
from autotuner.core.results.result import Prediction, Result
from autotuner.core.rigfile.controller import Controller
from autotuner.tuning.expectation import expected, expected_at_the_ends

_SAME = 1e-6  # two predictions of one loop differ by rounding alone
_SAME_MOVE = (
    0.02  # of a settling time, and in points of overshoot: two simulations need not have the same steps
)


def transferred(result: Result, controller: Controller, advice: str, *, force: bool) -> Result:
    """The result with the PID that this controller makes of its gains, and the figures of that loop.

    Raises `Unfit` if it would be unstable or, without `force`, if it would lose the spec.
    """
    made, timing = result.controller, controller.timing
    assert made
    pid = controller.pid(made.kp, made.ti, made.td, made.b)
    update: dict[str, object] = {"controller": pid, "sample_time": timing.period}
    if result.schedule:
        rows = ((row.setpoint, row.controller) for row in result.schedule)
        update["schedule"] = tuple(
            ScheduleRow(at, controller.pid(one.kp, one.ti, one.td, one.b)) for at, one in rows
        )
    if result.model is None or result.spec is None:
        return result.model_copy(update=update)
    predicted, spec = expected(result, pid, controller), result.spec
    if result.predicted and _alike(predicted, result.predicted, moves=spec.step_from is not None):
        return result.model_copy(update=update)
    said = f"{controller.target or 'the controller'} has another structure or timing than was tuned for"
    everywhere = [predicted, *expected_at_the_ends(result, controller)]
    if not all(each.stable for each in everywhere):
        raise Unfit(f"{said}, and its loop would be unstable: {advice}")
    within = all(
        (each.overshoot or 0) <= spec.overshoot_limit
        and (each.settling_time or math.inf) <= (spec.settling_time or math.inf)
        and (each.ms or 0) <= spec.max_sensitivity
        for each in everywhere
    )
    if result.meets_spec and not within and not force:
        raise Unfit(f"{said}, and would miss the spec with {figures(predicted)}: {advice}, or give --force")
    warning = (
        f"{said}: expect {figures(predicted)} and a noise gain of {predicted.noise_gain:.3g}, or {advice}"
    )
    return result.model_copy(
        update=update
        | {
            "predicted": predicted,
            "meets_spec": result.meets_spec and within,
            "warnings": (*result.warnings, warning),
        }
    )


def figures(predicted: Prediction) -> str:
    """Those of a stable loop that a spec names."""
    settling_time = predicted.settling_time or math.inf
    return (
        f"{predicted.overshoot:.1f} % overshoot, settling in {settling_time:.3g} s and Ms {predicted.ms:.2f}"
    )


def _alike(one: Prediction, other: Prediction, *, moves: bool) -> bool:
    of_steps = _SAME_MOVE if moves else _SAME
    tolerances = {"overshoot": of_steps, "settling_time": of_steps, "ms": _SAME, "noise_gain": _SAME}
    return all(
        math.isclose(getattr(one, name) or 0, getattr(other, name) or 0, rel_tol=tolerance, abs_tol=tolerance)
        for name, tolerance in tolerances.items()
    )
