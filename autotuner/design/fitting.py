"""A tune from a recording: it joins at the record, and goes the same way from there."""

import math
from dataclasses import replace

import numpy as np

from autotuner.core.control.record import Record
from autotuner.core.errors import AutotunerError
from autotuner.core.results.result import Result
from autotuner.core.rigfile.goal import Goal
from autotuner.design.conclusion import design_frequency
from autotuner.design.small_steps import conclude
from autotuner.estimation.feedback import as_excited
from autotuner.estimation.identify import Identified, identify
from autotuner.estimation.lockin import lock_in, sine_frequency
from autotuner.tuning.reduction import first_order

_LEAST_SAMPLES = 30
_LEAST_FIT, _GOOD_FIT = 20.0, 85.0  # percent
_LONGEST_GAP = 200  # samples, past which a log is two logs
_WANTED_SAMPLES = 2500
_LEAST_LAGS = 20


def fit_record(record: Record, goal: Goal) -> Result:
    """Raises `AutotunerError` with `no_excitation` if the data cannot support a tune."""
    if len(record) < _LEAST_SAMPLES:
        raise _refusal(f"{len(record)} samples are too few; a fit needs {_LEAST_SAMPLES}")
    record, warnings = _best_part(record)
    for name, signal in (("actuator", record.actuator), ("sensor", record.sensor)):
        if not np.ptp(signal):
            raise _refusal(f"the {name} stands at {signal[0]:g} throughout")
    sine = sine_frequency(record)
    record = replace(record, setpoint=None) if sine else as_excited(record)
    part, identified = record, _fitted(record)
    while (closer := _closer(part, identified)) and (again := _fitted(closer)).responded:
        part, identified = closer, again
    if part is not record:
        warnings.append(
            f"the log is long beside the plant's lags, so its liveliest part was fitted: {_span(part)}"
        )
    model, estimate = identified.estimate.model, identified.estimate
    if not identified.responded or (model.fit or 0) < _LEAST_FIT:
        raise _refusal("the sensor does not follow the actuator beyond what noise and drift would give")
    if (model.fit or 0) < _GOOD_FIT and estimate.distortion > 0.05:
        warnings.append(
            f"the model explains only {model.fit:.0f} % of the sensor's movement, so its uncertainty was widened "
            "and the gains are cautious: look for disturbances, saturation or nonlinearity"
        )
    if sine:
        locked = lock_in(record, sine)
        point = locked.point
        warnings += [
            f"the plant is nonlinear: harmonics are {100 * locked.distortion:.0f} % of its answer"
        ] * locked.nonlinear
    else:
        point = identified.modelled(design_frequency(model, goal))
    result = conclude(estimate, point, goal).result
    update = {
        "plant_time": record.duration,
        "tones": (point,) if sine else (),
        "warnings": (*warnings, *result.warnings),
    }
    return result.model_copy(update=update)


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


def _fitted(record: Record) -> Identified:
    """A long log is thinned as far as the sensor's own movement allows."""
    highest = 1.5 * _WANTED_SAMPLES / record.duration if len(record) > _WANTED_SAMPLES else math.inf
    return identify(record, highest=highest, logged=True)
