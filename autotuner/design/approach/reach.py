"""Telling early that a level is out of reach, from how the sensor levels off with the actuator at a limit.

This needs no model, so it also ends a run whose sensor has fallen off a heater at full power.
"""

import math

import numpy as np

from autotuner.core.control.record import Record

_AT_LIMIT = 0.03  # of the actuator's moves
_LEAST_SAMPLES = 12
_ANSWERED, _DIED_AWAY = 2.5, 8.0  # lags, until the plant has answered, and until only its slow pole is left
_STANDING = 16.0  # lags: a plant that shows nothing in half of that cannot be tuned either
_LEVELLING = 0.85  # of the last rise, that the next may be at most: a straighter line could end anywhere
_DOUBT = 1.6  # times the way that is left: a tank levels off more slowly than an exponential
_STALLED = 0.1  # of its best pace: the way that is left is then far less than the way come
_HOPELESS = 20  # stretches at the present pace
_CHANCE = 3.0  # times the noise over the root of the samples in a part
_COARSE = 0.5  # times the noise: what no mean removes from a coarse sensor


def level_within_reach(record: Record, limit: float, level: float, lag: float, noise: float) -> float | None:
    """Where the sensor will end with the actuator at `limit`, once that is clearly short of `level`; else None."""
    away = np.flatnonzero(abs(record.actuator - limit) > _AT_LIMIT * np.ptp(record.actuator))
    there = record.between(record.time[away[-1]]) if len(away) else record
    if len(there) < _LEAST_SAMPLES or there.duration < _ANSWERED * lag:
        return None
    if there.duration > _STANDING * lag and _stands(there, noise):
        return float(np.median(there.sensor[-_LEAST_SAMPLES:]))
    ending = _levelled_off(there, level, noise) if there.duration > _DIED_AWAY * lag else None
    return _stalled(record, level, lag, noise) if ending is None else ending


def _stands(there: Record, noise: float) -> bool:
    """Whether its last half shows no way made, which is all that a coarse sensor can show of a stall."""
    *_, third, fourth = np.array_split(there.sensor, 4)
    return bool(abs(fourth.mean() - third.mean()) < _chance(noise, len(fourth)))


def _levelled_off(there: Record, level: float, noise: float) -> float | None:
    """The last three quarters give three means, which an exponential is laid through (Aitken's extrapolation)."""
    _, *parts = np.array_split(there.sensor, 4)
    first, second, third = (float(part.mean()) for part in parts)
    earlier, later, chance = second - first, third - second, _chance(noise, len(parts[0]))
    if (
        earlier * later <= 0
        or (ratio := (abs(later) + chance) / max(abs(earlier) - chance, chance)) > _LEVELLING
    ):
        return None
    if later * (level - third) > 0 and _DOUBT * (abs(later) + chance) * ratio / (1 - ratio) > abs(
        level - third
    ):
        return None
    return third + later**2 / (earlier - later)


def _stalled(record: Record, level: float, lag: float, noise: float) -> float | None:
    """The sensor as it is, if it has all but stopped coming nearer, or has turned back."""
    count = max(_LEAST_SAMPLES // 4, round(lag / record.sample_time))
    means = record.sensor[len(record) % count :].reshape(-1, count).mean(axis=1)
    paces = np.sign(level - means[-1]) * np.diff(means)
    now, chance = float(paces[-2:].max()), _chance(noise, count)
    had_pace = _STALLED * paces.max() > max(now, 0) + chance
    stalled = had_pace and abs(level - means[-1]) > _HOPELESS * (max(now, 0) + chance)
    return float(means[-1]) if stalled else None


def _chance(noise: float, count: int) -> float:
    return noise * (_CHANCE / math.sqrt(count) + _COARSE)
