"""Holding the level: the actuator's value that does it, and the feedback that makes up for a wrong model."""

import numpy as np
from numpy.typing import ArrayLike

from autotuner.core.control.floor import TINY
from autotuner.core.control.model import Complexes, Floats, Model
from autotuner.core.control.record import Record
from autotuner.core.results.result import OperatingPoint
from autotuner.design.course import Course, whole_samples
from autotuner.design.route import Feedback
from autotuner.tuning import sampled

_STEPS, _LEAST_STEPS, _MOVES = 80, 8, 10  # of the way back
_SMOOTH = 0.5  # the price of a move of the actuator, by what it does to the sensor
_LEADS = (0.0, 1.0, 2.0, 4.0)  # over the reference frequency: the derivative times that are tried
_DERIVATIVE_PRICE = 2.0  # times the gain, since a derivative passes noise and trusts the model further
_FILTER = 0.15  # over the reference frequency: it lags little there, and keeps noise from the actuator
_STRONGEST = 0.7  # the loop's gain at the reference frequency, at most
_GAIN_DOUBT = 2.0  # the plant may answer so much more strongly than a first model says
_LEAST_DISTANCE = 0.5  # from instability, even then


def holding_offsets(
    record: Record,
    model: Model,
    point: OperatingPoint,
    reach: tuple[float, float],
    duration: float,
    reference: float,
    price: float = 0.0,
) -> Floats:
    """From the point's actuator, evenly over `duration`: those that bring the sensor to its level and hold it.

    A unit of offset costs as much as an error of `price` does.
    """
    step = whole_samples(duration / _STEPS, record.sample_time)
    count = max(_LEAST_STEPS, round(duration / step))
    course = Course.of(record, model, point.actuator, step, count, 1 / reference)
    smooth = _SMOOTH * float(abs(model.response(reference)))
    return course.steered(np.full(count, point.sensor), reach, _MOVES, smooth, price=price)


def feedback_for(model: Model, sample_time: float, reference: float, tolerance: float) -> Feedback:
    """The strongest that is robust, and slower than the loop that is being tuned for.

    It has a derivative only if that allows a far higher gain, as on a plant that coasts.
    """
    filter_time = max(_FILTER / reference, sample_time)
    frequency = sampled.frequency_grid([model], sample_time, reference / 20, per_decade=40)
    # With the sample by which the filter for spikes is late.
    plant = sampled.plant_response(model.delayed(sample_time), sample_time, 1j * frequency)

    def strongest(td: float) -> Feedback:
        def shape(frequency: ArrayLike) -> Complexes:
            s = 1j * np.asarray(frequency)
            return np.asarray((1 + td * s / (1 + filter_time * s)) / (1 + filter_time * s))

        most = _STRONGEST / (abs(model.response(reference) * shape(reference)) + TINY)
        gains = sampled.integral_sign(model) * most * np.geomspace(1e-3, 1, 50)
        back = 1 + _GAIN_DOUBT * gains[:, None] * plant * shape(frequency)
        stable = ~sampled.encircles(back * sampled.open_loop_factor(model, sample_time, 1j * frequency))
        robust = stable & (abs(back).min(axis=1) > _LEAST_DISTANCE)
        return Feedback(float(gains[robust][-1] if robust.any() else gains[0]), td, filter_time, tolerance)

    options = [strongest(lead / reference) for lead in _LEADS]
    return max(options, key=lambda each: abs(each.gain) / (_DERIVATIVE_PRICE if each.td else 1))
