"""What an approach hands to the experiment: the amplitude, and the part of its record that counts."""

import numpy as np

from autotuner.core.control.floor import TINY
from autotuner.core.control.record import Record
from autotuner.core.results.result import OperatingPoint
from autotuner.design.approach.leg import Arrival, Destination
from autotuner.design.route import Route
from autotuner.estimation.first_model import FirstModel

MOST_SWING = 0.3
"""Of the sensor's room, for the answer at ωc. The other swings here are of that answer too."""
_SIGNAL = 200.0  # times the noise: the swing that is wanted, which lets a few pulses rule out a resonance
_LEAST_SIGNAL = 45.0  # times the noise: the swing that is needed, however curved the plant
_LOCAL = 0.2  # of the way come: over more, a plant may be curved
_USUAL_SWING = 0.2  # of the most: however quiet the sensor, a load is outweighed as far as that is gentle
_LEAST_AMPLITUDE, _USUAL_AMPLITUDE = 0.03, 0.15  # of the actuator's span
_MOST_BEND = 0.3  # by which the actuator's gain may change over the amplitude
_TONES_SWING = 1.6  # times the swing, for the slower tones
_NEAR = 0.35  # of the swing: how near to its level the plant must be and stay
_MOST_KEPT = 1.5  # settling times of the approach, in the experiment's record


def arrival_at(known: FirstModel, to: Destination, route: Route, scale: float, record: Record) -> Arrival:
    """With an amplitude that stands clear of the noise, but short of the plant's curvature and its limits."""
    point = OperatingPoint(actuator=float(route.actuator[-1]), sensor=to.level)
    gain, most = float(abs(known.at(point.actuator).response(4 / scale))), MOST_SWING * to.room(to.level)
    usual = min(_USUAL_AMPLITUDE * to.span, _USUAL_SWING * most / gain)
    clear = max(_SIGNAL * to.noise / gain, usual, _LEAST_AMPLITUDE * to.span)
    clear = min(
        clear, max(float(np.ptp(record.actuator)), usual)
    )  # nothing is known of the curve beyond that
    straight = max(_MOST_BEND / (abs(known.curve.bend) + TINY), _LEAST_AMPLITUDE * to.span)
    local = max(_LOCAL * max(abs(to.level - record.sensor[0]), most), _LEAST_SIGNAL * to.noise)
    amplitude = to.amplitude or min(clear, straight, min(most, local) / gain)
    tolerance = max(_NEAR * min(amplitude * gain, most), 2 * to.noise)
    swing = min(_TONES_SWING * amplitude * gain, max(local / 2, _TONES_SWING * _LEAST_SIGNAL * to.noise))
    far = (abs(record.sensor - to.level) > max(swing, local / 2)) | (
        abs(record.actuator - point.actuator) > max(straight, amplitude)
    )
    far |= record.time < record.time[-1] - _MOST_KEPT * scale
    since = float(record.time[np.flatnonzero(far)[-1]] if far.any() else record.time[0])
    return Arrival(point, amplitude, swing, tolerance, scale, to.noise, route, since, known.lag)
