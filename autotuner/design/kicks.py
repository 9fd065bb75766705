"""Short pulses to where a PID will kick the actuator at the start of a move, if the approach never went there.

What the actuator does there is not known, so a pulse is as short as is safe on the steepest curve that valves have.
"""

import math

import numpy as np

from autotuner.core.control.model import Model
from autotuner.core.control.pid import Pid
from autotuner.core.control.record import Record
from autotuner.design.planning import ActuatorLimits
from autotuner.design.tones import Block
from autotuner.estimation.curve import Curve
from autotuner.tuning import sampled

_STEEPEST = math.log(50)  # over the span: an equal-percentage valve's gain
_UNTRIED = 0.15  # of the span: so far the fitted curve carries
_HEIGHTS = (0.5, 1.0)  # of the way from what was tried to the kick
_ROOM = 0.7  # of the way to where the sensor may be planned to go
_WIDEST, _APART = 0.15, 0.7  # settling times


def plan_kicks(
    whole: Record, model: Model, pid: Pid, move: float, limits: ActuatorLimits, settling_time: float
) -> Block | None:
    """None if there is nothing to try, or no safe way to."""
    (low, high), step, centre = limits.actuator, whole.sample_time, limits.point.actuator
    way = math.copysign(1.0, pid.kp * move)
    tried = way * (way * whole.actuator).max()
    kick = float(np.clip(centre + pid.kp * move * max(pid.b, 0.5), low, high))
    if way * (kick - tried) < _UNTRIED * (high - low):
        return None
    times = sampled.TimeGrid.covering(2 * settling_time, step, math.ceil(2 * settling_time / step) + 1)
    answer = times.step_response(sampled.plant_response(model, step, times.s))
    room = _ROOM * abs(limits.sensor[move > 0] - whole.sensor[-1])
    widths = np.unique(np.geomspace(1, max(_WIDEST * settling_time / step, 1), 12).astype(int))
    peaks = np.array([abs(answer - np.r_[np.zeros(width), answer[:-width]]).max() for width in widths])
    offsets: list[float] = []
    for share in _HEIGHTS:
        height = tried + share * (kick - tried) - centre
        worst = abs(float(Curve(0.0, way * _STEEPEST / (high - low)).effect(height)))
        safe = widths[(worst * peaks < room) & (abs(height) <= limits.max_rate * step)]
        if len(safe):
            offsets += [height] * int(safe[-1]) + [0.0] * round(_APART * settling_time / step)
    return Block(step, np.array(offsets), ()) if offsets else None
