"""Logs whose sensor was read at the end of its row, when the row's actuator had acted already."""

from dataclasses import replace

import numpy as np

from autotuner.core.control.model import Floats
from autotuner.core.control.record import Record
from autotuner.estimation.regression import CLEAR, residual, significance, window_sums

_STEPWISE = 0.4  # of the rows, in fewer of which such an actuator moves
_SUDDEN = 3.0  # times the bend in the row before: a curve that was under way bends there too
_MOST_ROWS = 10_000
_PAST = (0, -1, -2, -3, -4, -8, -16, -32)  # edges of the windows that foretell a row
# The share of the actuator's moves that its past must leave open for one row to be told from the next.
_LEAST_NEWS = 0.2
_LATER = 3  # rows


def in_step(record: Record, sensor: Floats) -> Record:
    """The record as it is, or with each move a row earlier. It is of an open loop; `sensor` has no spikes."""
    moves, changes = np.diff(record.actuator), np.diff(sensor)
    answers = _bends_at_once if np.mean(moves != 0) < _STEPWISE else _moves_at_once
    if not answers(moves, changes):
        return record
    return replace(record, actuator=np.r_[record.actuator[0], record.actuator[2:], record.actuator[-1]])


def _bends_at_once(moves: Floats, changes: Floats) -> bool:
    """For steps: whether the sensor's course has its corner in their own row."""
    bends, steps = np.diff(changes), moves[2:]
    before, at_once = (abs(float(steps @ each)) for each in (bends[:-1], bends[1:]))
    chance = float(np.std(bends[1:][steps == 0]) * np.linalg.norm(steps))
    return at_once > max(CLEAR * chance, _SUDDEN * before)


def _moves_at_once(moves: Floats, changes: Floats) -> bool:
    """For an actuator that never rests: whether what is new in it shows in the sensor's change."""
    rows = np.arange(2, len(moves) - _LATER)[:: 1 + len(moves) // _MOST_ROWS]
    others = [np.ones(len(rows)), *window_sums(moves, rows, _PAST), *window_sums(changes, rows, _PAST)]
    new, at_once = residual(others, moves[rows]), significance(moves[rows], changes[rows], others)
    if abs(at_once) < CLEAR or new @ new < _LEAST_NEWS * (moves[rows] @ moves[rows]):
        return False
    # A controller that answers the sensor within the row pushes it back, where a plant goes on or stays.
    later = window_sums(changes, rows, (0, 1 + _LATER))[0]
    lasts = np.sign(at_once) * significance(moves[rows], later, others) > CLEAR / 2
    return bool(lasts and abs(new @ later) > abs(new @ changes[rows]) / 2)
