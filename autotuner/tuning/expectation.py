"""What other gains would do on the plant that a result keeps, in the steps that its spec is about."""

import math

from autotuner.core.control.model import Model
from autotuner.core.control.pid import Pid
from autotuner.core.control.schedule import scheduled
from autotuner.core.results.result import Prediction, Result
from autotuner.core.rigfile.controller import Controller
from autotuner.tuning.move_loop import VERDICT_STEPS, MoveLoop
from autotuner.tuning.prediction import predict_at

_HORIZON = 4.4  # settling times, as in the verdict


def move_of(result: Result, controller: Controller) -> MoveLoop | None:
    """The result's move on its best model, if its spec is about one."""
    if not (result.varying and result.spec and result.spec.step_from is not None):
        return None
    times = (result.spec.settling_time, result.achievable_settling_time, result.least_settling_time)
    duration = _HORIZON * max(*(time or 0.0 for time in times), result.varying.frame.tail_time)
    ends = result.spec.step_from, result.varying.frame.point[1]
    return MoveLoop(result.varying.estimate(), controller, ends, duration, VERDICT_STEPS)


def expected(result: Result, pid: Pid, controller: Controller) -> Prediction:
    """At the operating point, with the overshoot and the settling time of the move if there is one."""
    assert result.model
    predicted = predict_at(result.model, pid, controller.timing)
    if not predicted.stable or not (move := move_of(result, controller)):
        return predicted
    figures = move.figures(pid)
    settling_time = figures.settling_time if figures.settling_time < math.inf else None
    return predicted.model_copy(update={"overshoot": figures.overshoot, "settling_time": settling_time})


def at_the_ends(result: Result) -> dict[float, Model]:
    """The plant for small signals at each end of the spec's range, if it has one."""
    if not (result.varying and result.spec and result.spec.range):
        return {}
    plants = result.varying.estimate().plants()
    return {level: plants.linear(level)[0] for level in result.spec.range}


def expected_at_the_ends(result: Result, controller: Controller) -> list[Prediction]:
    """Of its own gains, as that controller would run them."""
    assert result.controller
    predictions = []
    for level, model in at_the_ends(result).items():
        pid = scheduled(result.schedule, level) if result.schedule else result.controller
        predictions.append(
            predict_at(model, controller.pid(pid.kp, pid.ti, pid.td, pid.b), controller.timing)
        )
    return predictions
