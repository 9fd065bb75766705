"""A new spec from an old record."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from autotuner.core.control.estimate import Estimate
from autotuner.core.control.record import Record, Sample
from autotuner.core.errors import AutotunerError, UsageError
from autotuner.core.results.result import OperatingPoint, Result
from autotuner.core.rigfile.goal import Goal
from autotuner.design import comparison
from autotuner.design.assessment import Knowledge, designed_anew
from autotuner.design.fitting import fit_record
from autotuner.design.range_assessment import assess_range
from autotuner.estimation.point_fit import fit_points
from autotuner.estimation.replay import replay
from autotuner.tuning.reduction import first_order

_EXPERIMENT = ("noise", "probe", "sine", "tones", "design")
_MOST_KEPT = 1.0  # periods of ωc: of the approach, as far as it stayed where the tones went
_NOT_ENOUGH = (
    "this record is not enough for the new spec, which the best model would meet: tune again with it"
)


def redesign(earlier: Result, samples: Sequence[Sample], goal: Goal, made_for: Goal) -> Result:
    """`samples` are those of the `earlier` run, which had the goal `made_for`. Raises `AutotunerError`."""
    assert earlier.model
    if any(sample.stage for sample in samples):
        return _from_an_experiment(earlier, samples, goal, made_for)
    if goal.spec.levels:
        raise UsageError("bad_call", f"run {earlier.id} has one linear model: a move or a range needs a tune")
    if samples:
        return fit_record(Record.of(samples), goal)
    known = fit_points(earlier.tones, made_for.controller.sample_time) if earlier.tones else None
    estimate = replace(known or Estimate.exact(earlier.model), noise=earlier.noise or 0.0)
    return comparison.design(estimate, goal, earlier.tones)


def _from_an_experiment(earlier: Result, samples: Sequence[Sample], goal: Goal, made_for: Goal) -> Result:
    assert earlier.point
    record, approached = _near_the_point(earlier, samples)
    whole = Record.of([replace(sample, setpoint=None) for sample in samples])
    centre = earlier.operating_point or OperatingPoint(
        actuator=float(record.actuator[0]), sensor=float(record.sensor[0])
    )
    _check_levels(goal, centre.sensor, closed=record.setpoint is not None)
    frequency, asked = earlier.point.frequency, goal.spec.settling_time
    if asked is None or goal.spec.step_from is not None:
        asked = made_for.spec.crossover(1.0) / frequency
    known = Knowledge.at_first(goal, frequency, asked)
    known = replace(known, centre=centre if approached or goal.spec.levels else None)
    known = replace(known, tones=tuple(tone.frequency for tone in earlier.tones))
    if not (designed := designed_anew(record, whole, goal, known)):
        raise AutotunerError("no_excitation", f"the sensor does not follow the actuator in run {earlier.id}")
    known, result, doubtful = designed
    if goal.spec.range:
        assessed = assess_range(whole, goal, known, None, last=True)
        result, doubtful = assessed.result, assessed.doubtful is not None
    warnings = (*result.warnings, *[_NOT_ENOUGH] * doubtful)
    result = result.model_copy(
        update={"warnings": warnings, "operating_point": result.operating_point or centre}
    )
    return result.with_findings(*(each for each in earlier.findings if each.code == "dropouts"))


def _check_levels(goal: Goal, level: float, *, closed: bool) -> None:
    spec = goal.spec
    if spec.levels and closed:
        raise UsageError(
            "bad_call", "a closed-loop experiment stays at one level: a move or a range needs a tune"
        )
    if spec.step_from == level:
        raise UsageError("bad_call", f"--step-from: {level:g} is the run's own level, which makes no move")
    if spec.range and not spec.range[0] <= level <= spec.range[1]:
        raise UsageError("bad_call", f"--range: the run's own level ({level:.4g}) must lie within it")


def _near_the_point(earlier: Result, samples: Sequence[Sample]) -> tuple[Record, bool]:
    """The experiment at the operating point, and whether feedback had brought the plant there."""
    assert earlier.model
    assert earlier.point
    numbered = groupby(range(len(samples)), lambda number: samples[number].stage in _EXPERIMENT)
    parts = [list(numbers) for inside, numbers in numbered if inside]
    if not parts:
        raise UsageError("no_run", f"the history lacks the trace of run {earlier.id}")
    part = max(parts, key=lambda part: (sum(samples[number].stage == "tones" for number in part), len(part)))
    first, last = part[0], part[-1] + 1
    record, approached = Record.of(samples[first:last]), first > 0 and samples[first - 1].stage == "approach"
    if record.setpoint is not None:
        # A device's own loop answers a set-point after its actuator was read; ours does so at once.
        later = replace(record, actuator=np.r_[record.actuator[1:], record.actuator[-1]])
        model = earlier.model
        return min(record, later, key=lambda one: float(np.std(one.sensor - replay(one, model)))), False
    if not approached:
        return record, False
    earliest = record.time[0] - _MOST_KEPT * math.tau / earlier.point.frequency
    sensor, actuator = ((signal.min(), signal.max()) for signal in (record.sensor, record.actuator))
    while first and (
        (before := samples[first - 1]).time > earliest
        and sensor[0] <= before.sensor <= sensor[1]
        and actuator[0] <= before.actuator <= actuator[1]
    ):
        first -= 1
    lead_in = first_order(earlier.model, record.sample_time).delay
    return replace(Record.of(samples[first:last]), lead_in=lead_in), True
