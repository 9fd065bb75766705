"""One look at the visits to a range so far: is it enough, and if not, which level is next, and what is played there?

These are pure functions of their arguments, since they run in a worker process.
"""

from dataclasses import dataclass

from autotuner.core.control.record import Record
from autotuner.core.control.varying import VaryingEstimate
from autotuner.core.results.result import Result
from autotuner.core.rigfile.goal import Goal
from autotuner.design.assessment import Knowledge, completed, out_of_time
from autotuner.design.at_level import AtLevel
from autotuner.design.level_range import design_for_range
from autotuner.design.planning import ActuatorLimits, plan_on_actuator
from autotuner.design.tones import Block
from autotuner.estimation.across_levels import across_levels

TONES = 1.6
"""Settling times of them at each level."""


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
    design = design_for_range(at, varying.crossed, local.point(known.frequency), goal, last=last)
    result = out_of_time(design.result) if last and design.doubtful is not None else design.result
    return RangeAssessment(varying, completed(result, local, known, goal), design.doubtful)


def plan_at_level(
    record: Record,
    whole: Record,
    goal: Goal,
    known: Knowledge,
    earlier: VaryingEstimate | None,
    limits: ActuatorLimits,
) -> tuple[VaryingEstimate, Block]:
    """`record` is the part of the `whole` that lies near the level."""
    local = known.identified
    assert local
    varying = across_levels(whole, local, known.setting(goal), earlier)
    estimate = AtLevel(local.estimate, varying, known.band, goal.controller.sample_time)(limits.point.sensor)
    duration = TONES * 4 / known.band.reference
    return varying, plan_on_actuator(record, estimate, None, goal, known.band, limits, duration, first=True)
