"""`spec.step_from`: gains for the real set-point change, and the verdict on it."""

import math
from dataclasses import replace

import numpy as np

from autotuner.core.control.estimate import Estimate
from autotuner.core.control.model import Point
from autotuner.core.control.pid import Pid
from autotuner.core.control.varying import KeptModel, VaryingEstimate
from autotuner.core.results.result import Result
from autotuner.core.rigfile.goal import Goal
from autotuner.design.conclusion import Conclusion, draft, judged
from autotuner.tuning.move_loop import VERDICT_STEPS, MoveLoop
from autotuner.tuning.move_refinement import MoveOutlook, move_across_uncertainty, move_outlook
from autotuner.tuning.spec_refinement import Design

_UNCROSSED = 0.15  # of a move, that may lie beyond the record: the curves are smooth, and carry so far
_VERDICT_HORIZON = 2  # times that of the search: an integral can creep over the set-point late
_RULE_HORIZON = 6.0  # settling times, in place of the search's: a rule's PID takes no spec, and may be slow
_NARROWED = (0.5, 0.15)  # shares of the uncertainty, of which the widest that can be met is taken
_LOCAL_OVERSHOOT = 10.0  # percent: a PID for a move need not do better on small steps


def for_small_steps(goal: Goal, settling_time: float) -> Goal:
    """A goal that takes the same kind of PID as the move does, for planning the tones."""
    keys = {"overshoot": max(goal.spec.overshoot, _LOCAL_OVERSHOOT), "settling_time": settling_time}
    return replace(goal, spec=goal.spec.model_copy(update=keys | {"step_from": None}))


class Move:
    """A design short of its costly end, as `SmallSteps` is. The margins are those of the `local` estimate."""

    def __init__(
        self,
        local: Estimate,
        varying: VaryingEstimate,
        point: Point,
        goal: Goal,
        earlier: "Move | None" = None,
    ) -> None:
        self.estimate, self.varying, self._goal, self._frequency = local, varying, goal, point.frequency
        self._draft = draft(local, point, goal)
        self.outlook: MoveOutlook | None = None
        if goal.tuning.refinement == "spec":
            self.outlook = move_outlook(
                local, varying, goal, point.frequency, earlier.outlook if earlier else None
            )

    @property
    def certain(self) -> Design | None:
        return self.outlook.design if self.outlook else None

    @property
    def hoped_for(self) -> Pid | None:
        return self.certain.pid if self.certain else self._draft.result.controller

    def finish(self, doubt: float = 1.0) -> Conclusion:
        """The gains are for that share of the uncertainty, and the verdict for all of it."""
        hoped, goal = self.outlook, self._goal
        local = self.estimate if doubt == 1 else self.estimate.narrowed(doubt)
        design = move_across_uncertainty(local, self.varying, goal, hoped, doubt) if hoped else None
        result = self._draft.result.model_copy(update={"controller": design.pid} if design else {})
        assert result.controller
        duration = (
            hoped.duration if hoped else _RULE_HORIZON * (goal.spec.settling_time or 4 / self._frequency)
        )
        assert goal.spec.step_from is not None
        ends = goal.spec.step_from, self.varying.frame.point[1]
        loop = MoveLoop(self.varying, goal.controller, ends, _VERDICT_HORIZON * duration, VERDICT_STEPS)
        result = judged(result, self.estimate, goal, self._frequency, loop.figures(result.controller))
        least = hoped.least_settling_time if hoped else loop.flat_out()
        update = {
            "least_settling_time": None if least == math.inf else least,
            "varying": KeptModel.of(self.varying),
        }
        result = _within_the_actuator(
            _within_the_record(result.model_copy(update=update), self.varying, goal), least
        )
        return Conclusion(result, design, self._draft.applies)

    def likeliest(self, sure: Conclusion) -> Conclusion:
        """Where no more data will come and the spec is neither sure nor out of reach: gains that probably meet it."""
        asked = self._goal.spec.settling_time
        if sure.result.meets_spec or not (self.certain and asked and self.certain.reaches(asked)):
            return sure
        for doubt in _NARROWED:
            likely = self.finish(doubt)
            if likely.design and likely.design.reaches(asked) and likely.result.controller:
                return likely
        return sure


def _within_the_actuator(result: Result, least: float | None) -> Result:
    asked = result.spec.settling_time if result.spec else None
    if not (asked and least and least > asked):
        return result
    takes = f"takes {least:.3g} s" if least < math.inf else "does not seem to get there"
    return result.unpromised(
        f"no gains can settle in {asked:.3g} s: with the actuator at its limit all the way, the move {takes}",
        advice="only a stronger actuator would make the move quicker",
    )


def _within_the_record(result: Result, varying: VaryingEstimate, goal: Goal) -> Result:
    start, end = goal.spec.step_from or 0.0, varying.frame.point[1]
    reached = float(np.clip(start, *varying.crossed))
    if abs(reached - start) <= _UNCROSSED * abs(end - start):
        return result
    shown, asked = (f"{level:.4g} {goal.sensor_unit}".strip() for level in (reached, start))
    return result.unpromised(
        f"the record goes only as far as {shown}, so the move from {asked} is not promised",
        advice=f"tune again, starting with the plant at {asked}",
    )
