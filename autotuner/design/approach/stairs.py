"""Until the sensor answers, the actuator goes in stairs that double."""

import math

import numpy as np

from autotuner.core.control.record import Record
from autotuner.design.approach.leg import Destination, Leg
from autotuner.design.course import trend
from autotuner.design.route import Feedback, Route

FIRST_STAIR = 0.04
"""Of the actuator's span."""
_FIRST_DWELL = 1 / 8  # settling times
_LEAST_DWELL = 10  # samples
_DWELL_GROWTH = 1.3  # from stair to stair, since silence may be dead time
_BLIND_DWELL_GROWTH = 2.0  # the same without a settling time
_PATIENCE = 2.0  # times the climb, at the last stair: a heater whose sensor has fallen off must not run on
_LEAST_ROOM = 0.1  # of the actuator's span, for the stairs to go the way that the level suggests


def next_stair(
    record: Record, to: Destination, last: Leg | None, clear: float, *, strayed: bool
) -> Leg | None:
    """None once the last has had its time. A stair ends early if the sensor has moved by `clear`, and then goes on."""
    step, (low, high) = record.sample_time, to.actuator
    rooms = {1.0: high - to.start, -1.0: to.start - low}
    direction = math.copysign(1.0, to.level - record.sensor[0]) * (to.action or 1.0)
    direction = direction if rooms[direction] >= _LEAST_ROOM * to.span else -direction
    first, growth = FIRST_STAIR * to.span, _DWELL_GROWTH if to.settling_time else _BLIND_DWELL_GROWTH
    count = 1 + math.ceil(math.log2(rooms[direction] / first))
    if (number := max((last.stair if last else 0) + (not strayed), 1)) > count:
        return None
    dwells = max(_FIRST_DWELL * (to.settling_time or 0.0), _LEAST_DWELL * step) * growth ** np.arange(count)
    dwells[-1] = _PATIENCE * dwells[:-1].sum()
    value = float(np.clip(to.start + direction * first * 2 ** (number - 1), low, high))
    slope, sensor = trend(record, dwells[0])
    if (
        to.moving
        and to.safe is not None
        and to.safe != to.start
        and to.overruns(sensor, slope, float(dwells[:-1].sum()), float(record.sensor[0]))
    ):
        value = float(to.safe)  # the stairs would take too long to stop it
    moves = record.time[record.actuator != record.actuator[-1]]
    stood = record.time[-1] - moves[-1] if strayed and len(moves) else 0.0
    duration = max(float(dwells[number - 1] - stood), step)
    before, now = (
        float(np.median(part)) for part in (record.sensor[:_LEAST_DWELL], record.sensor[-_LEAST_DWELL // 2 :])
    )
    moved = abs(now - before)
    route = Route(duration, np.array([value]), np.array([now]), now, Feedback())
    return Leg(route, duration, (value, value), max(clear - moved, moved / 2), stair=number)
