"""A tune from a recording: it joins at the record, and goes the same way from there."""

import math

import numpy as np

from autotuner.core.control.record import Record
from autotuner.core.errors import AutotunerError
from autotuner.core.results.result import Result
from autotuner.core.rigfile.goal import Goal
from autotuner.design.conclusion import design_frequency
from autotuner.design.findings import with_flaws
from autotuner.design.log_design import design_from_log
from autotuner.estimation.feedback import as_excited, controller_sign
from autotuner.estimation.flaw import Flaw
from autotuner.estimation.identify import Identified, identify
from autotuner.estimation.lockin import lock_in, sine_frequency
from autotuner.estimation.stand_ins import with_actuator_mended, without_stand_ins
from autotuner.tuning.reduction import first_order
from autotuner.tuning.sampled import integral_sign

_LEAST_SAMPLES = 30
_LEAST_FIT, _GOOD_FIT = 20.0, 85.0  # percent
_FAIR_FIT = 50.0  # is asked of a model that does not reach the least fit on samples that it was not fitted to
_LONGEST_GAP = 200  # samples, past which a log is two logs
_WANTED_SAMPLES = 2500
_ROUGH_FROM = 50_000  # samples, from which finding the liveliest part costs more than fitting it
_LEAST_LAGS = 20


def fit_record(record: Record, goal: Goal) -> Result:
    """Raises `AutotunerError` with `no_excitation` if the data cannot support a tune."""
    if len(record) < _LEAST_SAMPLES:
        raise _refusal(f"{len(record)} samples are too few; a fit needs {_LEAST_SAMPLES}")
    mended = with_actuator_mended(record)
    warnings = [
        f"the actuator's {record.actuator[row]:g} at {record.time[row]:.6g} s was taken for a garbled row, and left out"
        for row in np.flatnonzero(mended.actuator != record.actuator)
    ]
    record, flaws = without_stand_ins(mended)
    record, gaps = _best_part(record)
    warnings += gaps
    for name, signal in (("actuator", record.actuator), ("sensor", record.sensor)):
        if not np.ptp(signal):
            raise _refusal(f"the {name} stands at {signal[0]:g} throughout")
    sine = sine_frequency(record)
    record = as_excited(record, sine)
    part, identified = _liveliest(record)
    if part is not record:
        warnings.append(
            f"the log is long beside the plant's lags, so its liveliest part was fitted: {_span(part)}"
        )
    model, estimate = identified.estimate.model, identified.estimate
    _check(identified, part)
    if (model.fit or 0) < _GOOD_FIT and estimate.distortion > 0.05:
        warnings.append(
            f"the model explains only {model.fit:.0f} % of the sensor's movement, so its uncertainty was widened "
            "and the gains are cautious: look for disturbances, saturation or nonlinearity"
        )
    if sine:
        locked = lock_in(identified.record if part is record else record, sine)
        point = locked.point
        if locked.nonlinear:
            size = locked.distortion * point.magnitude * float(np.std(record.actuator))
            flaws.append(Flaw("nonlinear", size, 100 * locked.distortion))
    else:
        point = identified.modelled(design_frequency(model, goal))
    result = with_flaws(design_from_log(identified, point, goal), [*flaws, *identified.flaws], goal)
    update = {
        "plant_time": record.duration,
        "tones": (point,) if sine else (),
        "warnings": (*warnings, *result.warnings),
    }
    return result.model_copy(update=update)


def _check(identified: Identified, record: Record) -> None:
    """Refuses a model that is not the plant's."""
    model, validation = identified.estimate.model, identified.validation
    foretells = validation and validation.missed < 1 - _LEAST_FIT / 100
    if not identified.responded or (model.fit or 0) < (_LEAST_FIT if foretells else _FAIR_FIT):
        raise _refusal("the sensor does not follow the actuator beyond what noise and drift would give")
    if controller_sign(record) * integral_sign(model) < 0:
        raise _refusal(
            "the loop's controller could not have held the plant that fits, so the fit shows the feedback"
        )


def _refusal(reason: str) -> AutotunerError:
    return AutotunerError(
        "no_excitation", f"{reason}: log a step, a PRBS or a sine that moves the sensor clearly"
    )


def _best_part(record: Record) -> tuple[Record, list[str]]:
    """Nothing is known of the actuator during a long gap, so a fit cannot bridge one."""
    gaps = np.diff(record.time)
    breaks = np.flatnonzero(gaps > max(_LONGEST_GAP * record.sample_time, 0.1 * record.duration))
    if not len(breaks):
        return record, []
    starts, ends = record.time[np.r_[0, breaks + 1]], record.time[np.r_[breaks, -1]]
    parts = [part for part in map(record.between, starts, ends) if len(part) >= _LEAST_SAMPLES] or [record]
    best = max(parts, key=lambda part: float(part.actuator.var()) * len(part))
    return best, [f"the log has a gap of {gaps.max():.6g} s, so only {_span(best)} was used"]


def _span(record: Record) -> str:
    return f"{record.time[0]:.6g} to {record.time[-1]:.6g} s"


def _liveliest(record: Record) -> tuple[Record, Identified]:
    """The part to use, and its fit. A very long one is fitted roughly until it is known to be that part."""
    part, identified = record, _fitted(record, rough=len(record) > _ROUGH_FROM)
    while closer := _closer(part, identified):
        if not (again := _fitted(closer, rough=len(closer) > _ROUGH_FROM)).responded:
            break
        part, identified = closer, again
    return part, _fitted(part, rough=False) if len(part) > _ROUGH_FROM else identified


def _closer(record: Record, identified: Identified) -> Record | None:
    """A shorter part, if the thinning blurs the plant's delay and the part is still long beside its lags."""
    model, step = identified.estimate.model, identified.data.step
    lags = model.delay + sum(1 / abs(pole) for pole in model.poles if pole) if identified.responded else 0.0
    length = max(record.duration / 10, _LEAST_LAGS * lags)
    sharp = identified.responded and first_order(model, step).delay > 8 * step
    if identified.data.thinning == 1 or sharp or length > record.duration / 2:
        return None
    starts = np.linspace(record.time[0], record.time[-1] - length, 60)
    parts = (record.between(start, start + length) for start in starts)
    return max(
        (part for part in parts if len(part) >= _LEAST_SAMPLES),
        key=lambda part: float(part.actuator.var()),
        default=None,
    )


def _fitted(record: Record, *, rough: bool) -> Identified:
    """A long log is thinned as far as the sensor's own movement allows."""
    highest = 1.5 * _WANTED_SAMPLES / record.duration if len(record) > _WANTED_SAMPLES else math.inf
    return identify(record, highest=highest, logged=True, rough=rough)
