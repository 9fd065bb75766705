"""One look at the record so far: is it enough for a verdict, and if not, what should be played next?

These are pure functions of their arguments, since they run in a worker process.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from autotuner.core.control.estimate import Estimate
from autotuner.core.control.model import Point
from autotuner.core.control.pid import Pid
from autotuner.core.control.record import Record
from autotuner.core.results.events import Interim
from autotuner.core.results.result import OperatingPoint, Result
from autotuner.core.rigfile.goal import Goal
from autotuner.design.at_level import AtLevel
from autotuner.design.conclusion import Conclusion
from autotuner.design.findings import OF_THE_ACTUATOR, finding, with_flaws
from autotuner.design.holding import holding_offsets
from autotuner.design.kicks import plan_kicks
from autotuner.design.move import Move, for_small_steps
from autotuner.design.planning import ActuatorLimits, plan_on_actuator
from autotuner.design.pulses import is_held_back
from autotuner.design.setpoint_tones import SetpointLimits, plan_on_setpoint
from autotuner.design.small_steps import SmallSteps
from autotuner.design.tones import Band, Block
from autotuner.estimation.across_levels import Setting, across_levels
from autotuner.estimation.flaw import Flaw
from autotuner.estimation.identify import Identified, identify
from autotuner.estimation.shape import Shape
from autotuner.tuning.prediction import controller_response
from autotuner.tuning.spec_refinement import Design

TIME_LIMIT = 12
"""Settling times, the spec's or the plant's own if that is longer."""
_WIDEST = 128  # the first tones reach this many times ωc, if the sampling allows
# A certified PID is taken once it has this share of the integral gain that certainty would give: the longer
# the experiment has run, in settling times, the less is asked.
_CONTENT_TIMES, _CONTENT_SHARES = (5.0, 6.0, 6.5), (0.7, 0.6, 0.0)
_RULING_OUT = 1.5  # the shortest record that can rule a spec out, in settling times that can be had
_APART = 0.12  # between the logarithms of two tones that are both reported
_HOLDING = 4.0  # settling times over which the value that holds the level is found
_FIRST_LOOK = 3.2  # settling times of record: after fewer, most plants' tails are still in doubt
# Settling times at the operating point of a range: usually, and while a resonance that could hide holds the PID back.
_BEFORE_VISITS = (3.0, 5.0)
_FIRST_TONES = 1.2  # settling times, at least


@dataclass(frozen=True)
class Knowledge:
    """What one look hands to the next."""

    frequency: float
    """ωc."""
    band: Band
    tones: tuple[float, ...] = ()
    """Those played after the sine."""
    shapes: tuple[Shape, ...] = ()
    designer: SmallSteps | Move | None = None
    """Of the last look, where the next may start."""
    kicked: bool = False
    identified: Identified | None = None
    """At the last look, where visits to a range are to follow."""
    centre: OperatingPoint | None = None
    """Where the tuner holds the plant, if it was told the sensor's value and has to find the actuator's."""

    @classmethod
    def at_first(cls, goal: Goal, frequency: float, settling_time: float | None) -> "Knowledge":
        """`settling_time` is that of small steps."""
        reference = 4 / settling_time if settling_time else frequency
        highest = min(_WIDEST * max(frequency, reference), _top(goal))
        return cls(frequency, Band(min(reference, highest / 4), highest))

    def setting(self, goal: Goal) -> Setting:
        assert self.centre
        levels = (*goal.spec.levels, self.centre.sensor)
        return Setting(
            goal.actuator_limits,
            goal.max_rate,
            self.centre,
            (min(levels), max(levels)),
            4 / self.band.reference,
            bool(goal.spec.range),
        )


@dataclass(frozen=True)
class Assessment:
    """With neither a result nor a block, the sensor has not answered yet."""

    knowledge: Knowledge
    result: Result | None = None
    block: Block | None = None
    interim: Interim | None = None
    """With a block."""


def warm_up() -> None:
    """Called in a worker to make it import all that an assessment needs."""


def assess(
    record: Record,
    whole: Record,
    goal: Goal,
    known: Knowledge,
    limits: ActuatorLimits | SetpointLimits,
    time_left: float,
) -> Assessment:
    """Ends the experiment once the spec is certified or ruled out, or its time is up.

    `record` is the part of the `whole` that lies near the operating point.
    """
    settling_time = 4 / known.band.reference
    duration = max(_FIRST_LOOK * settling_time - record.duration, _FIRST_TONES * settling_time)
    sine_only, moves = not known.tones and time_left >= duration / 2, goal.spec.step_from is not None
    identified = _identified(record, known, rough=sine_only)
    if not identified.responded:
        return Assessment(known)
    known = replace(known, shapes=identified.shapes, identified=identified if goal.spec.range else None)
    known, pid = _centred(known, identified), None
    if sine_only and known.centre:  # with the approach, even a rough fit shows which PID the tones are for
        local = for_small_steps(goal, settling_time) if moves else goal
        pid = SmallSteps(identified.estimate, identified.point(known.frequency), local).hoped_for
    if not sine_only:
        designer = _designer(identified, whole, goal, known, identified.point(known.frequency))
        certain, pid = designer.certain, designer.hoped_for
        band = _band(pid, None if moves else certain, identified.estimate, goal, known)
        agreed = max(band.reference, known.band.reference)  # one poor fit must not make the experiment long
        limit = TIME_LIMIT * 4 / min(agreed, known.frequency)
        if moves:  # whose approach is part of the experiment
            limit = min(
                limit,
                TIME_LIMIT * (certain.settling_time if certain else math.inf)
                - whole.duration
                + record.duration,
            )
        time_left = time_left if goal.tuning.max_time else limit - record.duration
        # Looks are costly where the fastest response is sought, and a few more samples change little there.
        fastest = certain.settling_time if certain and _out_of_reach(certain, goal) else 0.0
        duration = max(2.4 / agreed, (0.65 if fastest or moves else 0.3) * record.duration)
        elapsed = (whole if moves else record).duration
        if time_left < duration / 2 or elapsed >= _RULING_OUT * fastest:
            conclusion = designer.finish()
            sure = conclusion.design.pid if conclusion.design else conclusion.result.controller
            blind = sure and is_held_back(identified.estimate, sure, goal.controller, band)
            # Visits to the other levels tell the rest, and the model that varies makes better use of it.
            onward = goal.spec.range and elapsed > _BEFORE_VISITS[bool(blind)] * settling_time
            if onward or _enough(conclusion, certain, identified.estimate, goal, elapsed):
                return Assessment(known, completed(conclusion.result, identified, known, goal))
            if result := _with_the_approach(identified, whole, goal, known, elapsed):
                return Assessment(known, completed(result, identified, known, goal))
            if time_left < duration / 2:
                result = out_of_time(designer.likeliest(conclusion).result)
                return Assessment(known, completed(result, identified, known, goal))
            # Tones for the cautious PID would never show that a stronger one is safe.
            pid = pid if blind and isinstance(limits, ActuatorLimits) else sure
        known = replace(known, band=band, designer=designer)
    estimate, duration = identified.estimate, min(duration, time_left)
    findings = tuple(finding(flaw, goal) for flaw in _flaws(identified, goal))
    tones = _tones(identified, known, identified.point(known.frequency))
    interim = Interim(tones, estimate.model, pid, findings, goal.spec)
    if kicks := _kicks(whole, goal, known, limits):
        return Assessment(replace(known, kicked=True), block=kicks, interim=interim)
    if isinstance(limits, SetpointLimits):
        block = plan_on_setpoint(estimate, pid, goal.controller.timing, known.band, limits, duration)
    else:
        limits = limits.about(known.centre) if known.centre else limits
        block = plan_on_actuator(
            identified.record, estimate, pid, goal, known.band, limits, duration, first=not known.tones
        )
    return Assessment(replace(known, tones=known.tones + block.frequencies), block=block, interim=interim)


def final(
    record: Record, whole: Record, goal: Goal, known: Knowledge, point: Point | None, *, wary: bool = False
) -> Result | None:
    """The result from the record as it is; None if the sensor did not answer.

    `point` is a lock-in, if there is one. `wary` is for a plant that has just defied a prediction.
    """
    identified = _identified(record, known)
    if not identified.responded:
        return None
    if wary:
        estimate = identified.estimate
        widened = (
            c.widened(goal.controller.sample_time, max(estimate.distortion, 0.01))
            for c in estimate.candidates
        )
        identified = replace(identified, estimate=replace(estimate, candidates=tuple(widened)))
    known = _centred(replace(known, designer=None), identified)
    designer = _designer(identified, whole, goal, known, point or identified.point(known.frequency))
    return completed(designer.finish().result, identified, known, goal)


def designed_anew(
    record: Record, whole: Record, goal: Goal, known: Knowledge
) -> tuple[Knowledge, Result, bool] | None:
    """The same where no more data can come; and whether only the uncertainty stands in the way of the spec."""
    identified = _identified(record, known)
    if not identified.responded:
        return None
    known = _centred(replace(known, identified=identified), identified)
    designer = _designer(identified, whole, goal, known, identified.point(known.frequency))
    result, certain = designer.likeliest(designer.finish()).result, designer.certain
    doubtful = not result.meets_spec and bool(
        certain and certain.reaches(goal.spec.settling_time or math.inf)
    )
    return known, completed(result, identified, known, goal), doubtful


def _with_the_approach(
    identified: Identified, whole: Record, goal: Goal, known: Knowledge, elapsed: float
) -> Result | None:
    """The result from the model that varies, if that explains the whole record and is enough.

    The way to the level shows the plant's slow part, and a curve that a linear fit takes for a load or a tail.
    """
    lead = known.designer
    if (
        goal.spec.levels
        or not known.centre
        or not goal.spec.settling_time
        or goal.tuning.refinement != "spec"
    ):
        return None
    if any(flaw.code in OF_THE_ACTUATOR for flaw in identified.flaws):
        return None
    varying = across_levels(whole, identified, known.setting(goal))
    at = AtLevel(identified.estimate, varying, known.band, goal.controller.sample_time)
    if not (varying.complete and at.agrees):
        return None
    estimate = at(at.centre)
    designer = SmallSteps(
        estimate, identified.point(known.frequency), goal, lead if isinstance(lead, SmallSteps) else None
    )
    conclusion = designer.finish()
    enough = conclusion.result.meets_spec and _enough(conclusion, designer.certain, estimate, goal, elapsed)
    return conclusion.result if enough else None


def _kicks(
    whole: Record, goal: Goal, known: Knowledge, limits: ActuatorLimits | SetpointLimits
) -> Block | None:
    """Once, and only if the tuner may choose its own amplitude: the actuator's whole range is then its to use."""
    move, start = known.designer, goal.spec.step_from
    if known.kicked or start is None or not (move and move.certain and known.centre):
        return None
    if not isinstance(limits, ActuatorLimits) or limits.actuator != goal.actuator_limits:
        return None
    model, size = move.estimate.model, known.centre.sensor - start
    return plan_kicks(
        whole, model, move.certain.pid, size, limits.about(known.centre), 4 / known.band.reference
    )


def _designer(
    identified: Identified, whole: Record, goal: Goal, known: Knowledge, point: Point
) -> SmallSteps | Move:
    earlier = known.designer
    if goal.spec.step_from is None:
        return SmallSteps(
            identified.estimate, point, goal, earlier if isinstance(earlier, SmallSteps) else None
        )
    earlier = earlier if isinstance(earlier, Move) else None
    varying = across_levels(whole, identified, known.setting(goal), earlier.varying if earlier else None)
    at = AtLevel(identified.estimate, varying, known.band, goal.controller.sample_time)
    return Move(at.at_the_centre, varying, point, goal, earlier)


def _identified(record: Record, known: Knowledge, *, rough: bool = False) -> Identified:
    return identify(
        record,
        highest=known.band.highest,
        earlier=known.shapes,
        centred=True,
        centre=known.centre,
        rough=rough,
    )


def _centred(known: Knowledge, identified: Identified) -> Knowledge:
    """With the actuator's value that holds the level, as the latest model has it."""
    if not (centre := known.centre):
        return known
    record, reference = identified.record, known.band.reference
    reach = float(record.actuator.min()) - centre.actuator, float(record.actuator.max()) - centre.actuator
    offsets = holding_offsets(
        record, identified.estimate.model, centre, reach, _HOLDING * 4 / reference, reference
    )
    return replace(known, centre=OperatingPoint(actuator=centre.actuator + offsets[-1], sensor=centre.sensor))


def completed(result: Result, identified: Identified, known: Knowledge, goal: Goal) -> Result:
    tones = _tones(identified, known, result.point)
    result = result.model_copy(update={"tones": tones, "operating_point": known.centre})
    return with_flaws(result, _flaws(identified, goal), goal)


def _tones(identified: Identified, known: Knowledge, at_the_sine: Point | None) -> tuple[Point, ...]:
    frequencies = [known.frequency]
    for tone in known.tones:  # a record so short cannot tell near ones apart
        frequencies += [tone] * all(abs(math.log(tone / other)) > _APART for other in frequencies)
    measured = map(identified.point, frequencies[1:])
    return tuple(sorted(filter(None, [at_the_sine, *measured]), key=lambda tone: tone.frequency))


def _flaws(identified: Identified, goal: Goal) -> list[Flaw]:
    """Across levels, that the plant is curved is what was modelled."""
    return [flaw for flaw in identified.flaws if flaw.code != "nonlinear" or not goal.spec.levels]


def _enough(
    conclusion: Conclusion, certain: Design | None, estimate: Estimate, goal: Goal, elapsed: float
) -> bool:
    result, design, asked = conclusion.result, conclusion.design, goal.spec.settling_time
    if goal.tuning.refinement != "spec":
        return _rule_is_judged(conclusion, estimate, goal)
    if design is None or certain is None or result.controller is None or result.predicted is None:
        return False
    if asked and result.meets_spec:
        return bool(
            design.pid.ki / certain.pid.ki >= np.interp(elapsed / asked, _CONTENT_TIMES, _CONTENT_SHARES)
        )
    # While the data are weak, the best model may be wrong about what the plant can do.
    slack = min(1.1, design.settling_time / certain.settling_time)
    ruled_out = not asked or certain.violation > 0 or certain.settling_time > max(slack, 1.001) * asked
    near_best = (
        design.settling_time <= 1.25 * certain.settling_time and design.violation <= 1.5 * certain.violation
    )
    bounded = result.achievable_settling_time is not None and (bool(asked) or bool(result.meets_spec))
    return (
        ruled_out
        and near_best
        and (bounded or design.violation > 0)
        and elapsed >= _RULING_OUT * design.settling_time
    )


def _out_of_reach(certain: Design, goal: Goal) -> bool:
    """Whether even certainty would clearly miss the settling time, or none was asked."""
    return certain.settling_time > 1.1 * (goal.spec.settling_time or 0.0)


def _rule_is_judged(conclusion: Conclusion, estimate: Estimate, goal: Goal) -> bool:
    """A rule's PID is what it is; enough is known once the model is sharp and the verdict is clear."""
    result, spec = conclusion.result, goal.spec
    if result.predicted is None or result.point is None:
        return False
    predicted, at = (
        result.predicted,
        (result.predicted.crossover or result.point.frequency) * np.array([0.5, 1, 2]),
    )
    sharp = bool(np.all(estimate.radius(at) < 0.1 * abs(estimate.model.response(at))))
    misses = (
        not predicted.stable
        or (predicted.overshoot or 0) > spec.overshoot_limit
        or (predicted.ms or 0) > spec.max_sensitivity
        or (predicted.settling_time or math.inf) > (spec.settling_time or math.inf)
    )
    return bool(result.meets_spec) or (sharp and misses)


def _band(pid: Pid | None, certain: Design | None, estimate: Estimate, goal: Goal, known: Knowledge) -> Band:
    """Follows the plant down if it is slower than asked, and the loop's gain up as far as it matters."""
    reference, highest = known.band.reference, known.band.highest
    aim = goal.spec.settling_time
    if certain and not certain.violation:
        # In bounded moves, since an early model can be far off, and never below a tenth of ωc.
        wanted = 4 / max(aim or 0, certain.settling_time)
        reference = max(
            float(np.clip(wanted, reference / 3, 3 * reference)), min(known.frequency / 10, reference)
        )
    if pid:
        s = np.array([1j * highest])
        gain = abs(
            controller_response(pid, goal.controller.timing.period, s)[0] * estimate.model.response(highest)
        )
        highest = min(4 * highest, _top(goal)) if gain[0] > 0.1 else highest
    return Band(min(reference, highest / 4), highest)


def _top(goal: Goal) -> float:
    """Nearer to Nyquist's frequency, a tone's samples beat; beyond the controller's, the loop does not reach."""
    return 0.8 * math.pi / max(goal.controller.sample_time, goal.controller.timing.period)


def out_of_time(result: Result) -> Result:
    if result.meets_spec:
        return result
    advice = (
        "the experiment reached its time limit: a larger amplitude or a longer tuning.max_time may do better"
    )
    return result.model_copy(update={"warnings": (*result.warnings, advice)})
