"""The design on a plant that was fitted to a log, and how much of it can be promised."""

import math
from dataclasses import replace

import numpy as np

from autotuner.core.control.estimate import Estimate
from autotuner.core.control.model import Point
from autotuner.core.results.result import Result
from autotuner.core.rigfile.goal import Goal
from autotuner.design.small_steps import conclude
from autotuner.estimation.drive import lowest_frequency
from autotuner.estimation.identify import Identified
from autotuner.estimation.validation import Validation
from autotuner.tuning.prediction import predict_at

# Shares of the sensor's movement. Up to these, the widened uncertainty stands for what the model leaves.
_MOST_MISSED, _MOST_CORRELATED = 0.15, 0.1
_SLOW = 0.1  # of the crossover: the plant there shapes the end of a step
_OPEN = 0.5  # of the plant's gain
_SHARES = (1.0, 0.5, 0.2)  # of a region
_SETTLE = "log steps that are left to settle"


def design_from_log(identified: Identified, point: Point, goal: Goal) -> Result:
    estimate = identified.estimate
    result = conclude(estimate, point, goal).result
    bounded = result.meets_spec or result.achievable_settling_time
    if not (bounded and _suits(result)) and goal.tuning.refinement == "spec":
        result = _likeliest(identified, point, goal) or result
    if identified.data.on_off and _is_open(estimate, result, 1.0):
        why = "the on-off cycle does not show the plant at the loop's crossover, so the gains are withheld"
        return _unpromised(result, why).model_copy(update={"controller": None})
    if doubt := _doubt(identified.validation):
        advice = "look for disturbances, saturation or nonlinearity"
        return _unpromised(result, f"{doubt}, so nothing is promised", advice)
    crossover = (result.predicted and result.predicted.crossover) or math.inf
    extrapolated = lowest_frequency(identified.data) > crossover or _is_open(estimate, result, _SLOW)
    if extrapolated and (result.meets_spec or result.achievable_settling_time):
        return _unpromised(result, "the log leaves the plant's slow part open, so nothing is promised")
    return result


def _is_open(estimate: Estimate, result: Result, share: float) -> bool:
    """Whether the best model's region is too wide, at that share of the crossover, for a first-order bound."""
    if not (result.predicted and result.predicted.crossover):
        return False
    at = np.array([share * result.predicted.crossover])
    return bool(estimate.narrowed(1.0).radius(at)[0] > _OPEN * abs(estimate.model.response(at)[0]))


def _doubt(validation: Validation | None) -> str | None:
    if validation and validation.missed > _MOST_MISSED:
        return (
            "on samples that it was not fitted to, the model is off by "
            f"{100 * validation.missed:.0f} % of the sensor's movement"
        )
    if validation and validation.correlated > _MOST_CORRELATED:
        return f"{100 * validation.correlated:.0f} % of the sensor's movement follows the actuator but not the model"
    return None


def _suits(result: Result) -> bool:
    """Whether the gains keep the overshoot and Ms at least on the best model."""
    predicted, spec = result.predicted, result.spec
    if not (result.controller and predicted and spec):
        return False
    return (predicted.overshoot or 0) <= spec.overshoot_limit and (predicted.ms or 0) <= spec.max_sensitivity


def _likeliest(identified: Identified, point: Point, goal: Goal) -> Result | None:
    """For a log such as a steady cycle, which shows nothing below its own frequency.

    The design takes the widest share of the best model's region that it can, and no resonance below that frequency.
    The plant must be known at its crossover, and the rivals stay stable, but for slow tails.
    """
    estimate, data = identified.estimate, identified.data
    strongest = np.argmax(abs(np.fft.rfft(data.actuator - data.actuator.mean())))
    unseen = estimate.unseen * (estimate.frequency >= math.tau * strongest / (len(data) * data.step))
    rivals = [rival.model for rival in estimate.candidates if len(rival.model.num) <= len(estimate.model.num)]
    for share in _SHARES:
        result = conclude(replace(estimate.narrowed(share), unseen=unseen), point, goal).result
        if (pid := result.controller) and _suits(result):
            stable = all(predict_at(rival, pid, goal.controller.timing).stable for rival in rivals)
            if stable and not _is_open(estimate, result, 1.0):
                why = "the log leaves much open, so the gains are for the likeliest plant and nothing is promised"
                return _unpromised(result, why)
    return None


def _unpromised(result: Result, why: str, advice: str = _SETTLE) -> Result:
    return result.unpromised(why, advice=advice).model_copy(update={"achievable_settling_time": None})
