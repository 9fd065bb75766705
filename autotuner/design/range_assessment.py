"""One look at the visits to a range so far: is it enough, and if not, which level is next?

It is a pure function, since it runs in a worker process.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from autotuner.core.control.record import Record
from autotuner.core.control.schedule import scheduled
from autotuner.core.control.varying import KeptModel, VaryingEstimate
from autotuner.core.results.result import Result
from autotuner.core.rigfile.goal import Goal
from autotuner.design.assessment import Knowledge, completed
from autotuner.design.at_level import AtLevel
from autotuner.design.level_range import design_for_range
from autotuner.estimation.across_levels import across_levels
from autotuner.tuning.move_loop import VERDICT_STEPS, MoveLoop

_LARGE = 0.2  # of the range: a shorter way to an end passes for a small step
_HORIZON = 8.0  # settling times


@dataclass(frozen=True)
class RangeAssessment:
    varying: VaryingEstimate
    result: Result
    doubtful: float | None


def assess_range(
    whole: Record, goal: Goal, known: Knowledge, earlier: VaryingEstimate | None, *, last: bool
) -> RangeAssessment:
    local = known.identified
    assert local
    varying = across_levels(whole, local, known.setting(goal), earlier)
    at = AtLevel(local.estimate, varying, known.band, goal.controller.sample_time)
    design = design_for_range(at, varying.held.tolist(), local.point(known.frequency), goal, last=last)
    result = design.result.model_copy(update={"varying": KeptModel.of(varying)})
    result = result.model_copy(update={"warnings": (*result.warnings, *_large_steps(result, varying, goal))})
    return RangeAssessment(varying, completed(result, local, known, goal), design.doubtful)


def _large_steps(result: Result, varying: VaryingEstimate, goal: Goal) -> Iterator[str]:
    """The promise is of small steps, but whoever names a range will also step across it."""
    spec, centre = goal.spec, varying.frame.point[1]
    asked = spec.settling_time or result.achievable_settling_time
    if not (result.meets_spec and result.controller and spec.range and asked):
        return
    for end in (end for end in spec.range if abs(end - centre) > _LARGE * (spec.range[1] - spec.range[0])):
        pid = scheduled(result.schedule, end) if result.schedule else result.controller
        step = MoveLoop(varying, goal.controller, (centre, end), _HORIZON * asked, VERDICT_STEPS).figures(pid)
        if step.overshoot > spec.overshoot_limit or step.settling_time > asked:
            settling = (
                f"settle in {step.settling_time:.3g} s"
                if step.settling_time < math.inf
                else "settle far later"
            )
            yield (
                f"a step from {centre:.4g} to {end:.4g} {goal.sensor_unit}".strip()
                + f" is not small, and should overshoot by {step.overshoot:.1f} % and {settling}: spec.step_from "
                "promises such a move"
            )
