"""What a spec costs in load rejection, and the one change that would help most. All of it is on the best model."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from autotuner.core.control.estimate import Estimate
from autotuner.core.control.targets import TARGETS
from autotuner.core.results.result import Result
from autotuner.core.rigfile.goal import Goal
from autotuner.design.findings import is_spoilt
from autotuner.tuning.move_refinement import MoveOutlook, move_outlook
from autotuner.tuning.spec_refinement import Design, Outlook, outlook
from autotuner.tuning.spec_survey import robust_pids

_POINTS = 6  # of the curve
_SLOWEST = 3.0  # times the settling time asked, where the curve ends
_DEAR = 3.0  # times the integral gain, that the margins alone would allow
_WORTH_GAIN, _WORTH_TIME = 1.3, 0.9  # a change must do so much to be named
_MORE_OVERSHOOT = 5.0  # points, or as much again if that is more
_MOST_OVERSHOOT = 30.0  # percent: nobody would take more
_FASTER, _QUIETER = 4.0, 3.0
_FELT_PERIOD = 0.05  # rad at crossover: a shorter period costs too little phase to matter
_AT_NOISE_LIMIT = 0.9


@dataclass(frozen=True)
class _Change:
    words: str
    goal: Goal
    noise: float


class _Pricing:
    def __init__(self, result: Result, goal: Goal) -> None:
        assert result.model
        assert result.point
        self._result, self.goal, self.noise = result, goal, result.noise or 0.0
        self._model, self._frequency = result.model, result.point.frequency
        self._steps: Outlook | None = None
        self._move: MoveOutlook | None = None

    def best(self, goal: Goal, noise: float, *, afresh: bool = False) -> Design | None:
        """Each search starts from the first, unless it is made `afresh`."""
        result, local = self._result, Estimate.exact(self._model, noise)
        if result.varying and goal.spec.step_from is not None:
            move = move_outlook(local, result.varying.estimate(), goal, self._frequency, self._move)
            self._move = self._move or move
            return move.design if move else None
        local = replace(local, candidates=(local.candidates[0].widened(goal.controller.sample_time),))
        steps = outlook(local, goal, self._frequency, result.controller, None if afresh else self._steps)
        self._steps = self._steps or steps
        return steps.design if steps else None

    def strongest(self) -> float:
        """The highest integral gain that the margins alone allow."""
        gains, _ = robust_pids(Estimate.exact(self._model, self.noise), self.goal, self._frequency)
        return float(abs(gains[:, 0] / gains[:, 1]).max(initial=0.0))

    def changes(self) -> Iterator[_Change]:
        goal, predicted, noise = self.goal, self._result.predicted, self.noise
        spec, controller, period = goal.spec, goal.controller, goal.controller.timing.period
        assert predicted
        target = TARGETS[controller.target or "ideal"]
        if (more := spec.overshoot + max(_MORE_OVERSHOOT, spec.overshoot)) <= _MOST_OVERSHOOT:
            looser = replace(goal, spec=spec.model_copy(update={"overshoot": more}))
            yield _Change(f"more overshoot (spec.overshoot = {more:g})", looser, noise)
        if not controller.setpoint_weight and "setpoint_weight" not in target.fixed:
            weighted = replace(goal, controller=controller.model_copy(update={"setpoint_weight": True}))
            yield _Change("a set-point weight (controller.setpoint_weight = true)", weighted, noise)
        if period * (predicted.crossover or 0.0) > _FELT_PERIOD:
            keys = {"sample_time": period / _FASTER, "period": period / _FASTER}
            faster = replace(goal, controller=controller.model_copy(update=keys))
            yield _Change(f"a faster sample time ({period / _FASTER:.2g} s)", faster, noise)
        if (predicted.noise_gain or 0.0) > _AT_NOISE_LIMIT * goal.noise_gain_limit(noise):
            shown = f"{noise / _QUIETER:.2g} {goal.sensor_unit}".strip()
            yield _Change(f"a quieter sensor ({shown} rms)", goal, noise / _QUIETER)


def has_a_price(result: Result) -> bool:
    """Only gains that were refined to a spec have paid one."""
    return bool(
        result.refine == "spec" and result.controller and result.predicted and result.model and result.point
    )


def trade_off(result: Result, goal: Goal) -> list[tuple[float, float]]:
    """Settling times from the shortest on, each with the highest integral gain that keeps the rest of the spec."""
    pricing = _Pricing(result, goal)

    def best(settling_time: float | None) -> Design | None:
        asked = replace(goal, spec=goal.spec.model_copy(update={"settling_time": settling_time}))
        design = pricing.best(asked, pricing.noise, afresh=True)
        return design if design and not design.violation and design.settling_time < math.inf else None

    if not (fastest := best(None)):
        return []
    longest = _SLOWEST * max(fastest.settling_time, goal.spec.settling_time or 0.0)
    # Closer together near the shortest, where the curve is steep.
    times = fastest.settling_time * (longest / fastest.settling_time) ** np.linspace(0, 1, _POINTS)[1:] ** 2
    points = [
        (design.settling_time, abs(design.pid.ki))
        for design in (fastest, *map(best, times.tolist()))
        if design
    ]
    if result.meets_spec and result.controller and result.predicted and result.predicted.settling_time:
        points.append((result.predicted.settling_time, abs(result.controller.ki)))
    points.sort()
    # What settles sooner also settles by then.
    return [(time, max(ki for _, ki in points[: number + 1])) for number, (time, _) in enumerate(points)]


def advised(result: Result, goal: Goal) -> Result:
    """With the change that would help most, if the spec is missed or dear and one would."""
    if not has_a_price(result) or is_spoilt(result) or result.advice or result.failed_gains:
        return result
    pricing = _Pricing(result, goal)
    advice = _if_dear(pricing, result) if result.meets_spec else _if_missed(pricing)
    return result.model_copy(update={"advice": advice})


def _if_dear(pricing: _Pricing, result: Result) -> str | None:
    assert result.controller
    asked, price = pricing.goal.spec.settling_time, pricing.strongest() / abs(result.controller.ki)
    if not asked or price < _DEAR or not (now := pricing.best(pricing.goal, pricing.noise)):
        return None
    gains = {
        change.words: abs(design.pid.ki / now.pid.ki)
        for change in pricing.changes()
        if (design := pricing.best(change.goal, change.noise)) and design.reaches(asked)
    }
    words = max(gains, key=gains.__getitem__, default=None)
    if words is None or gains[words] < _WORTH_GAIN:
        return None
    return (
        f"this spec leaves 1/{price:.0f} of the load rejection that the plant allows; {words} would give "
        f"{gains[words]:.1f} times as much"
    )


def _if_missed(pricing: _Pricing) -> str | None:
    asked = pricing.goal.spec.settling_time or 0.0
    if not (now := pricing.best(pricing.goal, pricing.noise)):
        return None
    if now.reaches(asked or math.inf):
        return (
            "the best model meets the spec, so a quieter sensor or a larger amplitude should make that sure"
        )
    designs = {
        change.words: design
        for change in pricing.changes()
        if (design := pricing.best(change.goal, change.noise, afresh=True)) and not design.violation
    }
    words = min(designs, key=lambda words: designs[words].rank(asked), default=None)
    if words and designs[words].reaches(asked):
        return f"{words} should meet the settling time"
    if words and (now.violation or designs[words].settling_time < _WORTH_TIME * now.settling_time):
        return f"{words} would help most, and settle in about {designs[words].settling_time:.3g} s"
    return None
