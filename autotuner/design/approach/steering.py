"""A leg by predictive control on the first model, within a range that the record so far can vouch for."""

import math
from dataclasses import replace

import numpy as np

from autotuner.core.control.floor import TINY
from autotuner.core.control.record import Record
from autotuner.design.approach.arrival import MOST_SWING, arrival_at
from autotuner.design.approach.leg import CLEAR, Destination, Leg
from autotuner.design.approach.stairs import FIRST_STAIR
from autotuner.design.course import Course, trend, whole_samples
from autotuner.design.holding import feedback_for
from autotuner.design.route import Route
from autotuner.estimation.first_model import FirstModel

_GROWTH = (1.4, 3.0)  # times the move that the plant has answered for
_COASTING = 1.5  # lags for which the sensor is taken to keep its pace
_FRESH = 0.25  # settling times, at most, over which that pace is measured
_PUSH_BACK = 2.0  # so that it has the size of the largest move so far halfway to the limit
_LEAST_RANGE = FIRST_STAIR / 10  # of the span: a plan needs some
_STEPS, _MOVES = 160, 30  # of the plan
_SMOOTH = 0.3  # the price of a move of the actuator, by what it does to the sensor
_USUAL_TRIES = 9  # legs in which a plant that is as modelled arrives
_STRAY = 0.2  # of the way still to go, by which the sensor may leave its course before it is planned anew
_CLOSING = 1.5  # times the reference frequency: the rate at which the sensor is to close in


def planned(
    record: Record,
    known: FirstModel,
    to: Destination,
    reach: tuple[float, float],
    lag: float,
    scale: float,
    tries: int,
) -> Leg:
    """Many `tries` mean a poor model or a sticking actuator, so the steering gets calmer and less exacting."""
    curve, reference, sample_time = known.curve, 4 / scale, record.sample_time
    step, calm = whole_samples(2 * scale / _STEPS, sample_time), max(1.0, tries / _USUAL_TRIES)
    count = round(2 * scale / step)
    course = Course.of(curve.through(record), known.model, 0.0, step, count, lag)
    now, (low, high) = float(curve.effect(record.actuator[-1])), curve.effect(reach)
    # What is on its way already cannot be changed; from there the sensor is to close in evenly.
    wanted, waiting = course.under(np.full(count, now)), min(round(lag / step), count - 1)
    rate = min(_CLOSING * reference, 1 / lag)
    closing = np.exp(-rate / calm * step * np.arange(count - waiting))
    wanted[waiting:] = to.level + (wanted[waiting] - to.level) * closing
    smooth = _SMOOTH * calm * float(abs(known.model.response(rate)))
    effects = course.steered(wanted, (low, high), _MOVES, smooth, now=now)
    values = np.clip(curve.value(effects), *reach)
    strongest = max(known.at(values[0]), known.at(values[-1]), key=lambda model: abs(model.num[-1]))
    feedback = feedback_for(strongest, sample_time, reference / calm, 0.0)
    route = Route(step, values, course.under(effects), to.level, feedback)

    arrival, recent = arrival_at(known, to, route, scale, record), record.between(record.time[-1] - lag)
    held = course.under(np.full(count, effects[-1]))[: count // 4]
    tolerance = max(arrival.tolerance, min(calm**2 * arrival.tolerance, MOST_SWING * to.room(to.level)))
    there = (
        known.mature
        and abs(np.r_[held, recent.sensor.mean()] - to.level).max() < tolerance
        and abs(recent.actuator - arrival.point.actuator).max() < calm * arrival.amplitude
    )
    stray = max(tolerance, _STRAY * abs(to.level - course.free[0]))
    leg = Leg(route, 1 / rate, reach, stray, scale / 2, known=known, arrival=arrival if there else None)
    return _flat_out(leg) if np.isclose(values[: count // 2, None], to.actuator).all(axis=0).any() else leg


def trusted_reach(record: Record, known: FirstModel, to: Destination, lag: float) -> tuple[float, float]:
    """The actuator's range for the next leg, by the moves that the plant has had the time to answer."""
    moves = abs(record.actuator - to.start)
    answered = float(moves[record.time <= record.time[-1] - (lag + known.model.delay) / 2].max(initial=0))
    slope, sensor = trend(record, lag)
    # The further the sensor has come, the less it takes: even if the actuator's effect went with its square.
    come = max(abs(record.sensor - record.sensor[0]).max(), abs(sensor + lag * slope - record.sensor[0]))
    growth = np.clip(math.sqrt(abs(to.level - record.sensor[0]) / (come + TINY)), *_GROWTH)
    trusted = max(float(growth) * answered, float(moves.max()))
    return max(to.actuator[0], to.start - trusted), min(to.actuator[1], to.start + trusted)


def wary_reach(
    record: Record, known: FirstModel, to: Destination, lag: float, reach: tuple[float, float]
) -> tuple[float, float]:
    """For a model that is not proven: whatever it says, the actuator pushes no harder on a sensor that will pass
    its level as it goes, and eases off where that would take it far towards a limit. Once past the level on such
    a course, it pushes back by more the further the sensor has gone: easing off does not stop two integrators."""
    if known.rings:
        return _towards_rest(record, known, to, reach)
    (low, high), (slope, sensor) = reach, trend(record, min(lag, _FRESH * (to.settling_time or math.inf)))
    coast = _COASTING * lag * slope
    beyond = (sensor + coast - to.level) * np.sign(slope)
    if beyond < CLEAR * to.noise:
        return reach
    now, pushing = float(record.actuator[-1]), float(np.sign(slope * known.model.num[-1]))
    most = now + pushing * FIRST_STAIR * to.span
    if to.overruns(sensor, slope, _COASTING * lag):
        eased = to.start + (now - to.start) * np.clip((to.level - sensor) / coast, 0, 1)
        gone = max(0.0, (sensor - to.level) / (to.sensor[slope > 0] - to.level))
        eased -= pushing * min(1.0, _PUSH_BACK * gone) * abs(record.actuator - to.start).max()
        most = pushing * min(pushing * now, pushing * float(eased))
    least = _LEAST_RANGE * to.span
    return (
        (low, max(min(high, most), low + least)) if pushing > 0 else (min(max(low, most), high - least), high)
    )


def _towards_rest(
    record: Record, known: FirstModel, to: Destination, reach: tuple[float, float]
) -> tuple[float, float]:
    """From the actuator's value to the one that should hold the level. To answer each swing would pump a resonance."""
    effect = (to.level - record.sensor[0]) * known.model.den[-1] / known.model.num[-1]
    low, high = known.curve.effect(reach)
    ends = np.clip([record.actuator[-1], known.curve.value(np.clip(effect, low, high))], *reach)
    least = _LEAST_RANGE * to.span
    return max(reach[0], float(ends.min()) - least), min(reach[1], float(ends.max()) + least)


def _flat_out(leg: Leg) -> Leg:
    """The actuator may stay at its limit for half of the plan, and the way is reckoned at that pace."""
    route, half = leg.route, len(leg.route.course) // 2
    duration, way = half * route.step, route.level - route.course[0]
    pace = (route.course[half] - route.course[0]) / duration
    # To be a little ahead of the course is no reason to ease off.
    route = replace(route, feedback=replace(route.feedback, tolerance=leg.stray))
    remaining = float(way / pace) if way * pace > 0 else duration
    return replace(leg, route=route, duration=duration, remaining=remaining, flat_out=True)
