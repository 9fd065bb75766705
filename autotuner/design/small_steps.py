"""Gains for small steps at one level."""

import math
from collections.abc import Sequence
from dataclasses import replace

from autotuner.core.control.estimate import Estimate
from autotuner.core.control.model import Point
from autotuner.core.control.pid import Pid
from autotuner.core.rigfile.goal import Goal
from autotuner.design.conclusion import Conclusion, draft, judged
from autotuner.tuning.spec_refinement import Design, Outlook, across_uncertainty, outlook

_NARROWED = (1.0, 0.5, 0.2)  # shares of the best model's region, of which the widest that can be met is taken
_NEAR_MISS = 1.3  # times the settling time asked


def conclude(estimate: Estimate, point: Point, goal: Goal, points: Sequence[Point] = ()) -> Conclusion:
    """Designs by the goal's method and refinement. `point` is the plant at ωc, and `points` a table of it."""
    return SmallSteps(estimate, point, goal, points=points).finish()


class SmallSteps:
    """A design short of its costly end: the refinement across the uncertainty, and the verdict."""

    def __init__(
        self,
        estimate: Estimate,
        point: Point,
        goal: Goal,
        earlier: "SmallSteps | None" = None,
        points: Sequence[Point] = (),
    ) -> None:
        self.estimate, self._goal, self._frequency = estimate, goal, point.frequency
        self._draft = draft(estimate, point, goal, points)
        self.outlook: Outlook | None = None
        if goal.tuning.refinement == "spec":
            lead = earlier.outlook if earlier and earlier._leads else None
            self.outlook = outlook(estimate, goal, point.frequency, self._draft.result.controller, lead)

    @property
    def certain(self) -> Design | None:
        """What could be had if the best model were known to be the plant."""
        return self.outlook.design if self.outlook else None

    @property
    def hoped_for(self) -> Pid | None:
        return self.certain.pid if self.certain else self._draft.result.controller

    @property
    def _leads(self) -> bool:
        """Whether the next look can skip its survey: the spec is met, or is far out of reach."""
        certain, asked = self.certain, self._goal.spec.settling_time or 0.0
        return bool(
            certain and not certain.violation and not asked < certain.settling_time <= _NEAR_MISS * asked
        )

    def finish(self) -> Conclusion:
        hoped, spec = self.outlook, self._goal.spec
        design = across_uncertainty(self.estimate, self._goal, hoped) if hoped else None
        conclusion = self._concluded(design)
        if (
            not (hoped and design and design.reaches(spec.settling_time or math.inf))
            or conclusion.result.meets_spec
        ):
            return conclusion
        # The verdict's grid is finer than the search's, and can find a peak that is a hair higher.
        seen = conclusion.result.predicted
        beyond = max(0.0, ((seen and seen.overshoot) or 0.0) - spec.overshoot_limit)
        keys = {
            "max_sensitivity": spec.max_sensitivity**0.98,
            "overshoot": max(0.98 * spec.overshoot_limit - beyond, spec.overshoot_limit / 2),
        }
        stricter = replace(self._goal, spec=spec.model_copy(update=keys))
        anew = (
            outlook(self.estimate, stricter, self._frequency, design.pid) if self.estimate.is_exact else None
        )
        again = self._concluded(
            across_uncertainty(self.estimate, stricter, anew or replace(hoped, design=design))
        )
        return again if again.result.meets_spec else conclusion

    def likeliest(self, sure: Conclusion) -> Conclusion:
        """Where no more data will come and the spec is neither sure nor out of reach: gains that probably meet it.

        Those that do best in the worst case would miss it on most plants that fit. The verdict stays that of the
        whole uncertainty, across which the gains must still be stable.
        """
        hoped, asked = self.outlook, self._goal.spec.settling_time
        if sure.result.meets_spec or not (hoped and asked and hoped.design.reaches(asked)):
            return sure
        for share in _NARROWED:
            design = across_uncertainty(self.estimate.narrowed(share), self._goal, hoped)
            if design and design.reaches(asked):
                likely = self._concluded(design)
                return likely if likely.result.controller else sure
        return sure

    def _concluded(self, design: Design | None) -> Conclusion:
        result = self._draft.result.model_copy(update={"controller": design.pid} if design else {})
        return Conclusion(
            judged(result, self.estimate, self._goal, self._frequency), design, self._draft.applies
        )
