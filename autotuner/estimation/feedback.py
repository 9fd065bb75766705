"""Whether a logged actuator was driven by a controller, and what excited the loop if so.

In auto at a fixed set-point the actuator moves only by feedback, and a fit would find the inverse of the controller.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from autotuner.core.control.model import Floats
from autotuner.core.control.record import Record
from autotuner.core.control.spikes import resolution, without_spikes
from autotuner.core.errors import AutotunerError
from autotuner.estimation.actuator_law import ActuatorLaw, around
from autotuner.estimation.on_off import check_cycle, duties, has_two_levels, is_on_off
from autotuner.estimation.played import is_held, is_programmed, is_random, is_sine
from autotuner.estimation.regression import CLEAR, significance, weights
from autotuner.estimation.same_row import in_step

_LEAST_SETPOINT_CHANGE = 0.15  # of the sensor's range
_EVIDENCE = 30.0  # in units of the variance, beyond what as many terms gain by chance
_EXACT = 0.02  # of the actuator's surprises, that a controller's own log leaves
_UNFORESEEN = 0.005  # of the actuator's variance: less than this is no excitation
_ANSWERED = 0.55  # of what the sensor's past leaves, that its future leaves too if the actuator was excited
_EXPLAINED = 0.3  # of the actuator's variance, that a law may leave
_STATIC = 0.1  # of it, that the present reading leaves if there are no dynamics to speak of
_NEEDED = 0.7  # terms are needed if they leave less than this of what the others do
_HARDLY = 0.1  # of the actuator's range
_SMOOTH = 1e-3  # of the sensor's surprises, for their sizes: a controller passes more of the noise on


def as_excited(record: Record, sine: float | None = None) -> Record:
    """The record with a set-point only if a controller was following one; else refused or as open loop.

    `sine` is the actuator's frequency, if it is nearly a sine.
    """
    actuator, sensor, setpoint = record.actuator, without_spikes(record.sensor), record.setpoint
    opened = replace(record, setpoint=None)
    if _answers_spikes(actuator, sensor != record.sensor):
        raise _refusal()
    if sine and is_sine(record, sine):
        return opened
    if is_on_off(actuator, sensor):
        check_cycle(sensor)
        return opened
    if has_two_levels(actuator) and (averaged := duties(record)) and not _moves(setpoint, sensor):
        as_excited(averaged)  # for its refusal
    if has_two_levels(actuator) or is_held(actuator, sensor):
        return in_step(opened, sensor)
    law = ActuatorLaw(actuator, sensor, sensor != record.sensor)
    if setpoint is not None and _moves(setpoint, sensor):
        if sine:  # one tone makes no instruments, and the lock-in needs none
            return opened
        if _listens(law, setpoint - setpoint.mean(), beside=law.sensor):
            return record
    if (kicks := law.kicks()).any():
        law.leave_out(kicks != 0)
        # The set-point was not logged, but the kicks that it gave the actuator mark its steps.
        return (
            replace(record, setpoint=np.cumsum(kicks))
            if _listens(law, law.sensor)
            else in_step(opened, sensor)
        )
    played = is_programmed(actuator, sensor) or is_random(actuator, sensor)
    if not played and _only_follows(law, fixed_setpoint=setpoint is not None and not np.ptp(setpoint)):
        raise _refusal()
    return in_step(opened, sensor)


def _refusal() -> AutotunerError:
    return AutotunerError(
        "no_excitation",
        "the actuator only follows the sensor, as in auto at a fixed set-point, which tells nothing of the "
        "plant: log set-point changes, or steps of the actuator in manual",
    )


def _answers_spikes(actuator: Floats, wild: NDArray[np.bool_]) -> bool:
    """Whether it hardly moves but at the sensor's spikes."""
    between = actuator[~around(wild)]
    return bool(len(between) and np.ptp(between) < _HARDLY * np.ptp(actuator))


def controller_sign(record: Record) -> int:
    """That of the gain of the controller which followed the record's set-point; 0 if there was none, or in doubt."""
    if record.setpoint is None:
        return 0
    sensor, setpoint = without_spikes(record.sensor), record.setpoint
    rows = ActuatorLaw(record.actuator, sensor, sensor != record.sensor).rows
    moves, changes, steps = (np.diff(each, prepend=each[0]) for each in (record.actuator, sensor, setpoint))
    bends = np.diff(changes, prepend=0.0)
    others = [np.ones(len(rows)), sensor[rows], setpoint[rows], bends[rows], bends[rows - 1]]
    score = significance(changes[rows], moves[rows], [*others, steps[rows], steps[rows - 1]])
    return -int(np.sign(score)) if abs(score) > CLEAR else 0


def _moves(setpoint: Floats | None, sensor: Floats) -> bool:
    return setpoint is not None and bool(np.ptp(setpoint) > _LEAST_SETPOINT_CHANGE * np.ptp(sensor))


def _listens(law: ActuatorLaw, signal: Floats, beside: Floats | None = None) -> bool:
    """Whether the signal tells more of the actuator than its own past does, with what stands `beside` that."""
    own = law.past(law.actuator) + ([] if beside is None else law.until_now(beside))
    return len(law.rows) * math.log(law.left(*own) / law.left(*own, *law.until_now(signal))) > _EVIDENCE


def _only_follows(law: ActuatorLaw, *, fixed_setpoint: bool) -> bool:
    own, past, future = law.past(law.actuator), law.until_now(law.sensor), law.future(law.sensor)
    integral = np.cumsum(law.sensor)[law.rows]
    whole, by_itself, by_past = law.left(), law.left(*own), law.left(*past, integral)
    by_both, by_future = law.left(*past, integral, *future), law.left(past[0], *past[-2:], *future)
    remembers = by_both < _NEEDED * by_future
    if not (remembers or fixed_setpoint) and _is_inverse_of_a_lag(law):
        return False
    if law.left(*own, *past) < _EXACT * by_itself:
        return True
    # The future also helps just to average a poor reading, but then no more than the past does.
    leads = law.left(past[0], *future) < _NEEDED * law.left(*past)
    if leads and by_both < _ANSWERED * by_past and by_past > _UNFORESEEN * whole:
        return False
    static = law.left(past[0]) < _STATIC * whole
    if not (fixed_setpoint or static) and by_itself / whole < _SMOOTH * law.surprise(law.sensor):
        return False
    return _listens(law, law.sensor) or (
        by_past < _EXPLAINED * whole and (remembers or static or fixed_setpoint)
    )


def _is_inverse_of_a_lag(law: ActuatorLaw) -> bool:
    """A lag that answers within the row looks like a PD controller.

    But that would follow its reading to the last digit, and jitter with the reading's noise.
    """
    rows, actuator = law.rows, law.actuator
    now, before = law.sensor[rows], law.sensor[rows - 1]
    static, lagged = law.left(now), law.left(now, before)
    _, first, second = weights([np.ones(len(rows)), now, before], actuator[rows])
    if static < _EXPLAINED * law.left() or lagged > _EXPLAINED * static or first * second > 0:
        return False
    rounding = (resolution(law.sensor) * math.hypot(first, second)) ** 2 + resolution(actuator) ** 2
    return bool(actuator[rows] @ actuator[rows - 1] > 0) and lagged > rounding / 12 / _NEEDED
