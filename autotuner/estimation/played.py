"""Recognising an actuator that was moved by hand or by a program, from marks that no controller leaves."""

import math

import numpy as np

from autotuner.core.control.model import Floats
from autotuner.core.control.record import Record
from autotuner.core.control.spikes import resolution, without_spikes
from autotuner.estimation.regression import residual

_HELD = 0.25  # of the rows in which the sensor changes: a controller moves in more
_MANY_MOVES = 20  # more than a person makes
_FLICKER = 3  # so many values, each held for no more than so many rows, were not set by hand
_JUMP = 4.0  # times its usual change, by which a sensor that answers within the row moves there
_REPEATED = 0.85  # of a ramp's or a staircase's moves are as the one before
_SLOPES = 6  # different sizes of move, that those have between them
_PURE = 0.002  # of the variance of a sine that was played, left by jitter and the hold
_WHITE = 3.5  # standard deviations, by which the rows of a random signal may go together
_WHITE_LAGS, _WHITE_ROWS = 10, 2500  # that are looked at; and from which on the test gets no stricter


def is_sine(record: Record, frequency: float) -> bool:
    """But for rounding. A loop that oscillates by itself is not so steady."""
    angle = frequency * (record.time - record.time[0])
    left = residual([np.ones(len(angle)), np.sin(angle), np.cos(angle)], record.actuator)
    return bool(np.var(left) < _PURE * np.var(record.actuator) + resolution(record.actuator) ** 2 / 8)


def is_held(actuator: Floats, sensor: Floats) -> bool:
    """Whether it stands while the sensor moves, and its moves are few or the sensor jumps with them."""
    moved, changes = np.diff(actuator) != 0, abs(np.diff(sensor))
    if not (moved.any() and changes.any()):
        return True
    if np.mean(moved[changes > 0]) >= _HELD:
        return False
    before = (np.roll(changes, 1) + np.roll(changes, 2)) / 2
    usual = max(np.median(changes[~moved & (changes > 0)]), np.median(before[moved]))
    flickers = np.count_nonzero(np.diff(np.flatnonzero(moved)) <= _FLICKER)
    by_hand = np.count_nonzero(moved) < _MANY_MOVES and flickers < _FLICKER
    return bool(by_hand or np.median(changes[moved]) > _JUMP * usual)


def is_programmed(actuator: Floats, sensor: Floats) -> bool:
    """Whether it makes ramps or stairs: moves of a few sizes at an even pace, whatever the sensor does meanwhile."""
    rows = np.flatnonzero(np.diff(actuator)) + 1
    sizes = np.round(abs(actuator[rows] - actuator[rows - 1]) / np.ptp(actuator), 7)
    # Between the steps of a coarse sensor, an integral term makes a ramp too.
    heard = sensor[rows[2:]] != sensor[rows[1:-1]]
    if np.count_nonzero(heard) < _MANY_MOVES / 2:
        return False
    repeated = (np.diff(sizes)[1:] == 0) & (np.diff(rows, 2) == 0)
    commonest = np.sort(np.unique(sizes, return_counts=True)[1])[-_SLOPES:]
    return bool(np.mean(repeated[heard]) > _REPEATED and commonest.sum() > _REPEATED * len(sizes))


def is_random(actuator: Floats, sensor: Floats) -> bool:
    """Whether it is white noise, while the sensor is not."""
    return _is_white(without_spikes(actuator)) and not _is_white(sensor)


def _is_white(signal: Floats) -> bool:
    """Whether neither neighbouring rows nor longer stretches go together."""
    signal = signal - signal.mean()
    chance = _WHITE / math.sqrt(min(len(signal), _WHITE_ROWS)) * (signal @ signal)
    shared = np.array([signal[lag:] @ signal[:-lag] for lag in range(1, _WHITE_LAGS + 1)])
    return bool(abs(shared).max() < chance and abs(shared[1:].sum()) < chance * math.sqrt(_WHITE_LAGS))
