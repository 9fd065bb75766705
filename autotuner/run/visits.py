"""`spec.range`: after the operating point, visits to as few other levels as leave no doubt."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

from autotuner.core.control.varying import VaryingEstimate
from autotuner.core.errors import AutotunerError, OutOfTime
from autotuner.core.results.result import Result
from autotuner.design.level_range import uncrossed
from autotuner.design.range_assessment import TONES, assess_range, plan_at_level
from autotuner.run.approach import onward
from autotuner.run.session import Session
from autotuner.run.stages import Tuned, exciter_at, limits_at
from autotuner.run.way import UNREACHED

_MOST_VISITS = 4
_TRAVEL = 2.5  # settling times that the way to another level usually takes
_CALMING = 0.4  # settling times at a new level, after which its own record shows where the plant is heading
_SAME_LEVEL = 0.02  # of the range
_INSIDE = 0.02  # of the range: the tones swing about the level, and so cover its end


async def across_range(session: Session, tuned: Tuned, *, come_back: bool) -> Tuned:
    """With `come_back` the plant ends at its operating point again, as it must for a trial or an apply."""
    visits = _Visits(session, tuned)
    try:
        result = await visits.run()
    except OutOfTime:
        result = visits.result or _only_here(tuned.result, "tuning.max_time ran out on the way")
    if come_back and result.controller:
        with suppress(OutOfTime):  # which also leaves none for a trial
            await visits.go(tuned.start.point.sensor)
    return replace(tuned, result=result, start=visits.start)


def _only_here(result: Result, why: str) -> Result:
    warning = f"these gains are for the operating point alone, and not for spec.range: {why}"
    return result.model_copy(update={"meets_spec": False, "warnings": (warning, *result.warnings)})


class _Visits:
    def __init__(self, session: Session, tuned: Tuned) -> None:
        self._session, self._sampler, self._goal = session, session.sampler, session.rig.goal
        self._known, self.start = tuned.knowledge, tuned.start
        self._exciter = tuned.exciter
        self._varying: VaryingEstimate | None = None
        self._settling_time = 4 / self._known.band.reference
        self.result: Result | None = None
        assert self._goal.spec.range
        self._low, self._high = self._goal.spec.range

    async def run(self) -> Result:
        sensor = self._sampler.samples.record().sensor
        ends = uncrossed((float(sensor.min()), float(sensor.max())), self._goal)
        levels, made, blocked = sorted(ends, key=lambda end: abs(end - sensor[-1])), 0, False
        while True:
            while levels and self._has_time:
                blocked |= not await self._visit(levels.pop(0), len(levels))
                made += 1
            last = blocked or made >= _MOST_VISITS or not self._has_time
            self._sampler.begin("design")
            whole = self._sampler.samples.record()
            look = partial(assess_range, whole, self._goal, self._known, self._varying, last=last)
            assessed = await self._session.computed(look, self._exciter.step)
            self._varying, self.result = assessed.varying, assessed.result
            if last or assessed.doubtful is None:
                return assessed.result
            levels = [assessed.doubtful]

    @property
    def _has_time(self) -> bool:
        return self._sampler.time_left > (_TRAVEL + TONES) * self._settling_time

    async def go(self, level: float) -> None:
        if abs(level - self.start.point.sensor) > _SAME_LEVEL * (self._high - self._low):
            self.start = await onward(self._session, self.start, level)
            self._exciter = exciter_at(self._session, self.start)

    async def _visit(self, level: float, more: int) -> bool:
        """Whether the plant could be taken there. `more` visits are to follow."""
        inside = _INSIDE * (self._high - self._low)
        try:
            await self.go(min(max(level, self._low + inside), self._high - inside))
        except AutotunerError as error:
            if error.code not in UNREACHED:
                raise
            self._session.warn(f"spec.range cannot be covered: {error}")
            self.start = await onward(self._session, self.start, self.start.point.sensor)
            self._exciter = exciter_at(self._session, self.start)
            return False
        samples, calm = self._sampler.samples, self._sampler.time + _CALMING * self._settling_time
        self._sampler.begin("tones", (_CALMING + TONES + more * (_TRAVEL + TONES)) * self._settling_time)
        while self._sampler.time < calm:
            await self._exciter.step()
        near, limits = self.start.record(samples), limits_at(self._session, self.start, self._exciter)
        plan = partial(plan_at_level, near, samples.record(), self._goal, self._known, self._varying, limits)
        self._varying, block = await self._session.computed(plan, self._exciter.step)
        await self._exciter.play(block)
        return True
