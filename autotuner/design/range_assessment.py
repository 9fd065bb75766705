"""One look at the visits to a range so far: is it enough, and if not, which level is next?

It is a pure function, since it runs in a worker process.
"""

from dataclasses import dataclass

from autotuner.core.control.record import Record
from autotuner.core.control.varying import KeptModel, VaryingEstimate
from autotuner.core.results.result import Result
from autotuner.core.rigfile.goal import Goal
from autotuner.design.assessment import Knowledge, completed
from autotuner.design.at_level import AtLevel
from autotuner.design.level_range import design_for_range
from autotuner.estimation.across_levels import across_levels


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
    return RangeAssessment(varying, completed(result, local, known, goal), design.doubtful)
