"""One look at the approach so far. It is a pure function, since it runs in a worker process."""

import math
from dataclasses import replace

import numpy as np

from autotuner.core.control.record import Record
from autotuner.core.control.spikes import resolution, without_spikes
from autotuner.design.approach.leg import CLEAR, Destination, Leg, OutOfReach
from autotuner.design.approach.reach import level_within_reach
from autotuner.design.approach.stairs import next_stair
from autotuner.design.approach.steering import planned, trusted_reach, wary_reach
from autotuner.design.time_scale import settling_time_for
from autotuner.estimation.first_model import first_model

_REPEATING = 0.05  # of the samples: a sensor that repeats itself so often is coarse
_FLAT_OUT = 0.1  # of the actuator's span, from its limit
# Times the plant's own settling time: the end of a move takes longer, since it has no overshoot, but the PID for it
# still crosses over near where the plant allows.
_LEISURELY = (1.5, 3.0)
_EARLY = 150  # samples: a usual settling time, where the spec has none
_VISIBLE = 0.005  # of the sensor's room: a noiseless sensor's first stir tells only the delay


def next_leg(record: Record, to: Destination, last: Leg | None, *, strayed: bool) -> Leg | OutOfReach | None:
    """None if the sensor does not answer even the whole range. `strayed` says that the `last` leg ended early."""
    record = replace(record, sensor=without_spikes(record.sensor))
    to = replace(to, noise=_noise(record, to))
    clear = max(CLEAR * to.noise, _VISIBLE * max(to.room(float(record.sensor[0])), to.room(to.level)))
    if last and (short := _out_of_reach(record, to, last)):
        return short
    known = (
        first_model(
            record, last.known, moving=to.moving, early=to.settling_time or _EARLY * record.sample_time
        )
        if last and np.ptp(record.sensor) > clear
        else None
    )
    if last is None or known is None:
        return next_stair(record, to, last, clear, strayed=strayed)
    lag = known.lag + float(np.ptp(record.actuator)) / to.max_rate / 2
    own = settling_time_for(lag, record.sample_time)
    scale = max(_small_steps(record, to, own), own / 2)
    proven = known.mature and not strayed and bool(last.known and last.known.mature)
    reach = trusted_reach(record, known, to, lag)
    leg = planned(
        record,
        known,
        to,
        reach if proven else wary_reach(record, known, to, lag, reach),
        lag,
        scale,
        last.tries,
    )
    # A young model's lag is often too long, and one that has just been wrong is soon wrong again.
    duration = leg.duration if proven else min(leg.duration, lag, (to.settling_time or own) / 5)
    least = min(last.least_lag or math.inf, lag) if proven else last.least_lag
    tries = last.tries + (known.mature and not leg.flat_out)
    return replace(leg, duration=duration, stair=last.stair, least_lag=least, tries=tries)


def _small_steps(record: Record, to: Destination, own: float) -> float:
    """Their settling time, where the plant's `own` is what a robust loop would take."""
    if not (to.settling_time and to.whole_move):
        return to.settling_time or own
    far_end = max(to.actuator, key=lambda end: abs(end - to.start))
    flat_out = np.sum(abs(record.actuator - far_end) < _FLAT_OUT * to.span) * record.sample_time
    return min(to.settling_time, own * float(np.clip((to.settling_time - flat_out) / own, *_LEISURELY)))


def _out_of_reach(record: Record, to: Destination, last: Leg) -> OutOfReach | None:
    distance = to.level - record.sensor[-1]
    if not (last.known and last.least_lag) or abs(distance) <= last.stray:
        return None
    limit = to.actuator[int(distance * last.known.model.num[-1] > 0)]
    if to.been_there and limit == to.safe:  # an oven cools ever more slowly, and waiting for it does no harm
        return None
    level = level_within_reach(record, limit, to.level, last.least_lag, to.noise)
    return None if level is None else OutOfReach(level, limit)


def _noise(record: Record, to: Destination) -> float:
    """With the rounding of a coarse sensor, which shows only once it moves."""
    coarse = np.mean(np.diff(record.sensor) == 0) > _REPEATING
    return math.hypot(to.noise, coarse * resolution(record.sensor) / math.sqrt(12))
