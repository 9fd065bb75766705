"""The quick tones on an actuator: single half periods of square waves, as few as rule out a hidden resonance.

What a move tells grows with its square, and its wear with its size. So a few full-sized pulses tell as much as
sines that take the actuator several times as far, and each covers a whole band.
"""

import math

import numpy as np

from autotuner.core.control.estimate import Estimate
from autotuner.core.control.floor import TINY
from autotuner.core.control.model import Floats
from autotuner.core.control.pid import Pid
from autotuner.core.control.record import Record
from autotuner.core.rigfile.controller import Controller
from autotuner.design.course import Past
from autotuner.design.tones import Band
from autotuner.estimation.unseen import hidden_gain, smooth_power
from autotuner.tuning import sampled
from autotuner.tuning.prediction import controller_response
from autotuner.tuning.robust import CLEARANCE

_WIDEST = 0.4  # over the reference frequency: the slow tone's edges cover what lies below such a pulse
_FIRST = (1.0, 0.4, 0.16)  # of that: these show the model's shape, and what the actuator makes of a jump
_WIDTHS = 8  # to choose from
_SPARE = 0.85  # of the gain that may hide, since a periodogram ripples
_PEAKED = 16  # the power in the mean of the excess over that, since the worst frequency decides
_WORTH = 0.004  # the least share by which a full-sized pulse must lower that mean
_MOST_TRAVEL = 14  # full-sized pulses in a block
_USUAL_LEAD, _USUAL_PEAK = (
    2.5,
    7.0,
)  # a PID's gain rises from this many times the crossover, to this many times


def pulse_widths(
    record: Record,
    estimate: Estimate,
    pid: Pid | None,
    controller: Controller,
    band: Band,
    *,
    first: bool,
    step: float,
    count: int,
    room: int,
    height: float,
    max_rate: float,
) -> list[int]:
    """In steps, for a block of `count` of which `room` may be pulses. Without a `pid`, they are for a usual one."""
    widest = max(1.0, _WIDEST / band.reference / step)
    choices = np.unique(np.geomspace(1, widest, _WIDTHS).round().astype(int))
    chosen = [max(1, round(share * min(widest, room / 2))) for share in _FIRST] * first

    past = Past.of(record, step, record.duration).actuator
    size = len(past) + count
    angle = math.tau * np.fft.rfftfreq(size)[1:]
    inside = angle <= band.highest * step
    moves = smooth_power(np.r_[np.diff(past), np.zeros(count + 1)])[1:][inside] + height**2
    angle = angle[inside]
    gain, allowed = (
        abs(estimate.model.response(angle / step)),
        _allowed(estimate, pid, controller, band, angle / step),
    )
    noise = size * estimate.noise**2 * record.sample_time / step

    def sized(widths: Floats) -> Floats:
        return np.asarray(np.minimum(height, max_rate * step * widths))

    def power(widths: Floats) -> Floats:
        """(pulse, frequency): of two edges, each a ramp within the rate."""
        edge = np.sinc(np.outer(sized(widths) / max_rate / step, angle) / math.tau)
        return np.asarray((2 * sized(widths)[:, None] * edge * np.sin(np.outer(widths, angle) / 2)) ** 2)

    def excess(moves: Floats) -> Floats:
        ratio = hidden_gain(angle, size, noise, moves, gain) / (_SPARE * allowed)
        return np.asarray(np.log(np.mean(np.maximum(ratio, 1) ** _PEAKED, axis=-1)) / _PEAKED)

    moves = moves + power(np.array(chosen, dtype=float)).sum(axis=0)
    added, travel = power(choices.astype(float)), sized(choices.astype(float)) / height
    while sized(np.array(chosen, dtype=float)).sum() < _MOST_TRAVEL * height:
        worth = (excess(moves) - excess(moves + added)) / travel * (sum(chosen) + choices <= room)
        best = int(np.argmax(worth))
        if worth[best] < _WORTH:
            break
        chosen.append(int(choices[best]))
        moves = moves + added[best]
    return chosen


def is_held_back(estimate: Estimate, pid: Pid, controller: Controller, band: Band) -> bool:
    """Whether this PID has nearly all the gain that what could hide allows."""
    frequency = np.geomspace(band.reference, band.highest, 50)
    return bool(
        np.any(estimate.unseen_at(frequency) > _SPARE * _allowed(estimate, pid, controller, band, frequency))
    )


def _allowed(
    estimate: Estimate, pid: Pid | None, controller: Controller, band: Band, frequency: Floats
) -> Floats:
    """The gain that may hide at each frequency, with the loop still clear of instability."""
    if pid is None:
        peak = _USUAL_PEAK if controller.structure == "pid" else 1.0
        rise = np.minimum(np.hypot(1, frequency / (_USUAL_LEAD * band.reference)), peak)
        return np.asarray((1 - CLEARANCE) * abs(estimate.model.response(band.reference)) / rise + TINY)
    timing = controller.timing
    feedback = controller_response(pid, timing.period, 1j * frequency)[0]
    plant = sampled.plant_response(estimate.model.delayed(timing.delay), timing.period, 1j * frequency)
    return np.asarray(np.maximum(abs(1 + feedback * plant) - CLEARANCE, 0.05) / (abs(feedback) + TINY))
