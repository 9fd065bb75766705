"""`spec.range`: gains for small steps at every level of it, the verdict, and the level that is still in doubt."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, takewhile

import numpy as np

from autotuner.core.control.model import Point
from autotuner.core.control.schedule import ScheduleRow, scheduled
from autotuner.core.results.result import Result
from autotuner.core.rigfile.goal import Goal
from autotuner.design.at_level import AtLevel
from autotuner.design.conclusion import draft, judged
from autotuner.tuning.scheduling import Scheduling
from autotuner.tuning.spec_refinement import outlook

_LEVELS = 13  # at which the spec is checked, besides those halfway between rows
_NEAR_END = 0.12  # of the range: the curves are smooth, and carry so far
_SAME_LEVEL = 0.02  # of the range
_MOST_REFINEMENTS = 2  # of a schedule, each with more rows
_AS_FAST = 1.25  # times the settling time that certainty would give at the operating point
_NARROWED = 0.3  # of the uncertainty, for gains that probably meet the spec


@dataclass(frozen=True)
class RangeDesign:
    result: Result
    doubtful: float | None = None
    """The level at which more data could still turn the verdict."""


def untried(held: Sequence[float], ends: tuple[float, float]) -> list[float]:
    """The ends of the range that lie far from every level where the plant was `held`."""
    near = _NEAR_END * (ends[1] - ends[0])
    return [end for end in ends if all(abs(level - end) > near for level in held)]


def design_for_range(
    at: AtLevel, held: Sequence[float], point: Point, goal: Goal, *, last: bool
) -> RangeDesign:
    """With the `last` of the data, gains that probably meet the spec go before those that are sure to miss it."""
    designer = _Designer(at, point, goal)
    design = designer.design(1.0)
    if last and design.doubtful is not None:
        likely = designer.design(_NARROWED)
        design = replace(design, result=likely.result) if likely.result.controller else design
    assert goal.spec.range
    if not (ends := untried(held, goal.spec.range)):
        return design
    shown = " or ".join(f"{end:.4g} {goal.sensor_unit}".strip() for end in ends)
    warning = f"the record has no small steps near {shown}, so nothing is promised there"
    advice = "tune again with the time to go there, or narrow spec.range"
    return RangeDesign(design.result.unpromised(warning, advice=advice), ends[0])


class _Designer:
    def __init__(self, at: AtLevel, point: Point, goal: Goal) -> None:
        assert goal.spec.range
        self._at, self._goal, self._frequency = at, goal, point.frequency
        self._draft = draft(at(at.centre), point, goal).result
        grid, near = np.linspace(*goal.spec.range, _LEVELS), _SAME_LEVEL * np.ptp(goal.spec.range)
        inner = [level for level in grid[1:-1].tolist() if abs(level - at.centre) > near]
        self._levels = sorted({*goal.spec.range, *inner, at.centre})
        self._hoped = None
        if goal.tuning.refinement == "spec":
            self._hoped = outlook(at(at.centre), goal, point.frequency, self._draft.controller)

    def design(self, share: float) -> RangeDesign:
        """The gains are for that share of the uncertainty, and the verdict for all of it."""
        at, asked, centre = self._at, self._goal.spec.settling_time, self._at.centre
        if self._hoped is None:
            assert self._draft.controller
            return RangeDesign(self._summed([ScheduleRow(centre, self._draft.controller)]))
        narrowed = at if share == 1 else lambda level: at(level).narrowed(share)
        scheduling = Scheduling(narrowed, self._levels, centre, self._goal, self._hoped)
        # Without a settling time each level is to be as fast as it can, which one PID does only on a straight plant.
        single = scheduling.single()
        if single and single.reaches(asked or _AS_FAST * self._hoped.design.settling_time):
            result = self._summed([ScheduleRow(centre, single.pid)])
            if result.meets_spec or share < 1:
                return RangeDesign(result)
        knots = scheduling.knots()
        for _ in range(_MOST_REFINEMENTS + 1):
            rows = scheduling.rows(knots) or [ScheduleRow(centre, self._hoped.design.pid)]
            verdicts = self._verdicts(rows)
            missed = [level for level, verdict in verdicts.items() if not verdict.meets_spec]
            between = [
                min(inside, key=lambda level: abs(2 * level - low - high))
                for low, high in pairwise(knots)
                if (inside := [level for level in missed if low < level < high])
                and not {low, high} & set(missed)
            ]
            if not between or share < 1:
                break
            knots = sorted({*knots, *between})
        return RangeDesign(self._summed(rows, verdicts), self._doubtful(scheduling, missed, knots))

    def _doubtful(
        self, scheduling: Scheduling, missed: Sequence[float], knots: Sequence[float]
    ) -> float | None:
        """None if all is met, or if even certainty would miss the spec somewhere."""
        asked = self._goal.spec.settling_time or np.inf
        designs = [scheduling.certain(level) for level in knots]
        if not missed or not all(design and design.reaches(asked) for design in designs):
            return None
        frequency = np.array([self._frequency])

        def doubt(level: float) -> float:
            estimate = self._at(level)
            return float(estimate.radius(frequency)[0] / abs(estimate.model.response(frequency)[0]))

        return max(missed, key=doubt)

    def _verdicts(self, rows: Sequence[ScheduleRow]) -> dict[float, Result]:
        halfway = ((one.setpoint + other.setpoint) / 2 for one, other in pairwise(rows))
        return {level: self._verdict(rows, level, level) for level in sorted({*self._levels, *halfway})}

    def _verdict(self, rows: Sequence[ScheduleRow], setpoint: float, level: float) -> Result:
        result = self._draft.model_copy(update={"controller": scheduled(rows, setpoint), "warnings": ()})
        return judged(result, self._at(level), self._goal, self._frequency)

    def _summed(self, rows: Sequence[ScheduleRow], verdicts: dict[float, Result] | None = None) -> Result:
        """The result at the operating point, with the verdict of the whole range."""
        verdicts, centre = verdicts or self._verdicts(rows), self._at.centre

        def badness(level: float) -> tuple[bool, bool, int, float]:
            each = verdicts[level]
            return (
                not each.controller,
                not each.meets_spec,
                len(each.warnings),
                each.achievable_settling_time or 0,
            )

        worst = max(verdicts, key=badness)
        shown = f"{worst:.4g} {self._goal.sensor_unit}".strip()
        usable = all(each.controller for each in verdicts.values())
        slowest = [
            each.achievable_settling_time for each in verdicts.values() if each.achievable_settling_time
        ]
        update: dict[str, object] = {
            "meets_spec": all(each.meets_spec for each in verdicts.values()),
            "warnings": (
                *self._draft.warnings,
                *(f"at {shown}, {each}" for each in verdicts[worst].warnings),
            ),
            "achievable_settling_time": max(slowest, default=None),
        }
        if not usable:
            update |= {"controller": None}
        elif len(rows) > 1:
            update |= {"schedule": tuple(rows), "controller_range": self._held_by_one(rows)}
        return verdicts[centre].model_copy(update=update)

    def _held_by_one(self, rows: Sequence[ScheduleRow]) -> tuple[float, float]:
        """The levels about the operating point at which its own PID meets the spec."""
        centre, ends = self._at.centre, []
        for side in (
            reversed([one for one in self._levels if one < centre]),
            [one for one in self._levels if one > centre],
        ):
            held = takewhile(lambda level: self._verdict(rows, centre, level).meets_spec, side)
            ends.append([centre, *held][-1])
        return ends[0], ends[1]
