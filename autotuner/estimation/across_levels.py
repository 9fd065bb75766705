"""From a whole record, and the linear model of its operating point, to a plant that varies with the level."""

import math
from dataclasses import dataclass, replace

import numpy as np

from autotuner.core.control.model import Floats, Model
from autotuner.core.control.record import Record
from autotuner.core.control.spikes import without_spikes
from autotuner.core.control.varying import COUNT, PARTS, Frame, VaryingEstimate
from autotuner.core.results.result import OperatingPoint
from autotuner.estimation.even import dithered, even
from autotuner.estimation.identify import CONFIDENCE, Identified
from autotuner.estimation.refresh import slow_refresh
from autotuner.estimation.varying_fit import first_doubts, fit_varying

_STEPS_IN_A_LAG = 4
_USUAL_STEPS, _MOST_STEPS = 700, 2500
_RINGING = 0.3  # of a pole's size: with less of an imaginary part, a pair passes for two lags
_NO_LAG = 0.05  # of the apparent dead time: where a lag starts that the linear model does not have
_TAIL = 1.5  # settling times: a slower tail is a mere drift to the loop, and a quicker one a lag
_AT_LIMIT = 0.01  # of the actuator's span
_FIRST_SAMPLES = 20
_STILL = 5.0  # standard deviations of the noise
_NEAR = 0.2  # of the range
_MARGIN = 0.03  # of the levels' span
_SAME_LEVELS = 0.05  # of that span, by which a longer record may go beyond the frame of a shorter one


@dataclass(frozen=True)
class Setting:
    """What the rig file and the approach tell."""

    actuator: tuple[float, float]
    max_rate: float
    point: OperatingPoint
    asked: tuple[float, float]
    """The lowest and the highest level that the spec is about."""
    settling_time: float
    """Of small steps, roughly."""
    small_steps: bool
    """Whether those are all that is asked, so that the way to these levels is of no concern."""


def across_levels(
    record: Record, local: Identified, setting: Setting, earlier: VaryingEstimate | None = None
) -> VaryingEstimate:
    """An `earlier` estimate, of the first part of the record, saves the search for where each lag lies."""
    if any(flaw.code == "outliers" for flaw in local.flaws):
        record = replace(record, sensor=without_spikes(record.sensor))
    record = _from_near(record, setting) if setting.small_steps else record
    frame, starts = _framed(record, local, setting)
    doubts = first_doubts()
    if earlier and np.ptp(np.r_[frame.levels, earlier.frame.levels]) < (1 + _SAME_LEVELS) * np.ptp(
        earlier.frame.levels
    ):
        frame, starts, doubts = earlier.frame, earlier.best[None], np.maximum(earlier.doubts, doubts / 2)
    step = min(frame.lag / _STEPS_IN_A_LAG, record.duration / _USUAL_STEPS)
    step = max(step, record.duration / _MOST_STEPS)
    data = dithered(even(record, 1.5 / max(step, record.sample_time), slow_refresh(record)))
    with np.errstate(all="ignore"):  # a step that overflows is taken back
        estimate, _ = fit_varying(data, frame, starts, doubts, CONFIDENCE)
    best = estimate.best.copy()
    best[PARTS["delay"]] += data.lag / frame.lag
    return replace(estimate, best=best)


def _from_near(record: Record, setting: Setting) -> Record:
    """A cold start may have habits of its own, such as friction, which would only bend the curves."""
    low, high = setting.asked
    first = int(np.argmax(abs(record.sensor - (low + high) / 2) < (0.5 + _NEAR) * (high - low)))
    if not first:
        return record
    return replace(record.between(record.time[first]), lead_in=setting.settling_time / 2)


def _framed(record: Record, local: Identified, setting: Setting) -> tuple[Frame, Floats]:
    """The linear model's slowest pole or its resonance is the store. Its other lags may lie before or after that."""
    model, reference = local.estimate.model, 4 / setting.settling_time
    poles, zeros = _uncancelled(model, reference)
    ringing = poles[poles.imag > _RINGING * abs(poles)]
    inertia = 0.0
    if len(ringing) and (
        abs(ringing[0]) < 2 * abs(poles[0]) or -ringing[0].real < _RINGING * abs(ringing[0])
    ):
        pair = ringing[0]
        inertia, leak = -0.5 / pair.real, -0.5 * abs(pair) ** 2 / pair.real
        others = poles[~np.isclose(poles.real, pair.real)]
    else:
        leak, others = float(abs(poles[0])), poles[1:]
    lags = np.r_[abs((1 / others).real), np.zeros(3)]
    leads = -(1 / zeros).real
    delay = max(model.delay + lags[2:].sum() - leads[1:].sum() - local.data.lag, 0.0)
    lag = delay + lags[:2].sum() + record.sample_time + (math.sqrt(inertia / leak) if inertia else 0.0)
    lag = min(lag, max(setting.settling_time / 3, model.delay))
    first, second = np.maximum(lags[:2], _NO_LAG * lag)
    lead = float(leads[0]) if len(leads) else 0.0
    s = 1j * reference
    shape = (lead * s + 1) / ((first * s + 1) * (second * s + 1) * (inertia * s**2 + s + leak))
    rate = math.copysign(abs(model.response(reference) / shape), model.num[-1] / model.den[0])
    unit = max(leak, 1 / record.duration)

    starts = np.zeros((2, COUNT))
    for start, (inlet, probe) in zip(starts, ((first, second), (second, first)), strict=True):
        given = {"inertia": inertia or _NO_LAG * lag, "inlet": inlet, "probe": probe}
        for name, time in given.items():
            start[PARTS[name]] = math.log(time / lag)
        start[PARTS["leak"]], start[PARTS["delay"]] = max(leak / unit, 1e-2), delay / lag
        start[PARTS["lead"]] = np.clip(lead / probe, -3, 3)
    ends = np.r_[record.sensor.min(), record.sensor.max(), setting.asked]
    margin = _MARGIN * np.ptp(ends)
    frame = Frame(
        actuator=setting.actuator,
        levels=(float(ends.min() - margin), float(ends.max() + margin)),
        point=(setting.point.actuator, setting.point.sensor),
        rate=rate,
        leak=unit,
        lag=float(lag),
        tail_time=_TAIL * setting.settling_time,
        start=(float(record.actuator[0]), float(record.sensor[0])),
        stopped=_is_stopped(record, setting, local.estimate.noise, rate),
        max_rate=setting.max_rate if setting.max_rate < math.inf else None,
    )
    return frame, starts


def _uncancelled(model: Model, reference: float) -> tuple[np.ndarray, np.ndarray]:
    """Its poles and zeros, the slowest first, less the pairs that make only a tail."""
    poles, zeros = (
        sorted(np.roots(polynomial).astype(complex), key=abs) for polynomial in (model.den, model.num)
    )
    for zero in list(zeros):
        nearest = min(poles, key=lambda pole: abs(pole - zero))
        if len(poles) > 1 and abs(nearest - zero) < _RINGING * max(abs(zero), reference):
            poles.remove(nearest)
            zeros.remove(zero)
    return np.array(poles, dtype=complex), np.array(zeros, dtype=complex)


def _is_stopped(record: Record, setting: Setting, noise: float, rate: float) -> bool:
    """Whether it began with the actuator at the limit that lies away from the level, and never went further."""
    start = float(np.median(record.sensor[:_FIRST_SAMPLES]))
    way = math.copysign(1.0, setting.point.sensor - start)
    limit = setting.actuator[way * rate < 0]
    at_limit = abs(record.actuator[0] - limit) < _AT_LIMIT * (setting.actuator[1] - setting.actuator[0])
    away = abs(setting.point.sensor - start) > 2 * _STILL * noise
    return bool(at_limit and away and (way * (record.sensor - start)).min() >= -_STILL * noise)
