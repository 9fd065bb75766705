"""The Bode plot and the predicted step, as numbers for the browser to draw."""

import logging
from typing import Any

from autotuner.core.control.model import Model, Point
from autotuner.core.results.events import Interim
from autotuner.core.results.result import Result
from autotuner.core.rigfile.goal import Goal
from autotuner.report.curves import Bode, setpoint_step, spec_outline, step_duration, thinned
from autotuner.tuning.expectation import move_of
from autotuner.tuning.prediction import predict_at

_log = logging.getLogger(__name__)


def of(known: Interim | Result | None, goal: Goal) -> dict[str, Any]:
    """Tones that were lost in noise are left out."""
    curves: dict[str, Any] = {"bode": None, "step": None}
    try:
        if known:
            points = known.tones or ((known.point,) if isinstance(known, Result) and known.point else ())
            curves["bode"] = _bode(points, known.model) if points else None
            curves["step"] = _step(known, goal)
    except (ArithmeticError, ValueError):  # an early model can be wild, and the rest of the page must go on
        _log.debug("a curve cannot be drawn", exc_info=True)
    return curves


def _bode(points: tuple[Point, ...], model: Model | None) -> dict[str, Any]:
    bode = Bode.of(points, [point.frequency for point in points], model)
    return {
        "frequency": bode.frequency.tolist(),
        "magnitude": bode.magnitude.tolist(),
        "phase": bode.phase.tolist(),
        "phaseRange": bode.phase_range,
        "tones": [
            (point.frequency, point.magnitude, point.magnitude_error, angle, point.phase_error_deg)
            for point, angle in zip(bode.clear, bode.angles.tolist(), strict=True)
        ],
    }


def _step(known: Interim | Result, goal: Goal) -> dict[str, Any] | None:
    model, pid, timing = known.model, known.controller, goal.controller.timing
    if not (model and pid and (small := predict_at(model, pid, timing)).stable):
        return None
    result = known if isinstance(known, Result) else None
    move = move_of(result, goal.controller) if result else None
    spec, predicted = known.spec or goal.spec, (result and result.predicted) or small
    # Until the result comes, the spec of a move says nothing of the small step that is shown.
    judged = bool(move) or spec.step_from is None
    asked = (spec.settling_time or (result.achievable_settling_time if result else None)) if judged else None
    duration = step_duration(asked, predicted.settling_time, timing.period)
    time, share = thinned(*setpoint_step(model.delayed(timing.delay), pid, timing.period, duration, move))
    return {
        "time": time.tolist(),
        "share": share.tolist(),
        "outline": spec_outline(spec, asked, duration) if judged else [],
        "move": bool(move),
        "final": bool(result),
    }
