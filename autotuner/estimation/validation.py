"""Whether a model explains a log: on samples that it was not fitted to, and by what it leaves."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from autotuner.core.control.floor import TINY
from autotuner.core.control.model import Floats
from autotuner.estimation.output_error import Fit, OutputError
from autotuner.estimation.regression import residual, window_sums

_BLOCKS, _FOLDS = 26, 3  # each fold leaves out every third block
_FAIR_HALF = 0.25  # of the moves, that a half needs to be fitted by itself
_CLOSING = 0.1  # of the record: the answer to a move so near the end of a half is not in it
_ROUNDS = 6  # of a fit, which starts near its end
_WINDOWS = 24  # of the actuator's past, each longer than the last, up to a quarter of the record
_CHANCE = 4.0  # standard deviations


@dataclass(frozen=True)
class Validation:
    """Each as a share of the sensor's movement as the model has it, in rms."""

    missed: float
    """The error on samples that were left out of the fit, beyond the sensor's noise."""
    correlated: float
    """The part of the residual that follows the actuator, if that is more than chance."""


def validate(problem: OutputError, fit: Fit, noise: float) -> Validation:
    """`noise` is that of one of the problem's samples."""
    read = problem.data.measured == 1
    size = float(np.std(fit.output[read])) + TINY
    errors = _other_half(problem, fit, read) or _between_blocks(problem, fit, read)
    missed = math.sqrt(max(float(np.mean(np.concatenate(errors) ** 2)) - noise**2, 0.0))
    return Validation(missed / size, _correlated(problem, fit, read) / size)


def _other_half(problem: OutputError, fit: Fit, read: NDArray[np.bool_]) -> list[Floats]:
    """The errors of each half as the other foretells it, if both have moves."""
    data, count, place = problem.data, fit.shape.zeros + 1, _place(read)
    moves = abs(np.diff(data.drive, prepend=0.0))
    halves = [read & (place < 0.5), read & (place >= 0.5)]
    answered = place % 0.5 < 0.5 - _CLOSING
    if any(moves[(place // 0.5 == half) & answered].sum() <= _FAIR_HALF * moves.sum() for half in (0, 1)):
        return []
    # The other half does not tell where this one starts, nor its drift.
    return [
        residual(refit.terms[count:, out], (data.sensor - refit.linear[:count] @ refit.terms[:count])[out])
        for out in halves
        for refit in [_without(problem, fit, out)]
    ]


def _between_blocks(problem: OutputError, fit: Fit, read: NDArray[np.bool_]) -> list[Floats]:
    """The errors of blocks as those around them foretell them. Nothing else tells of the first and the last."""
    block = (_place(read) * _BLOCKS).astype(int)
    inner = read & (block > 0) & (block < _BLOCKS - 1)
    folds = (inner & (block % _FOLDS == fold) for fold in range(_FOLDS))
    return [(problem.data.sensor - _without(problem, fit, out).output)[out] for out in folds]


def _place(read: NDArray[np.bool_]) -> Floats:
    """From 0 to under 1, over the samples that were read."""
    return np.asarray(np.maximum(np.cumsum(read) - 1, 0) / np.count_nonzero(read))


def _without(problem: OutputError, fit: Fit, out: NDArray[np.bool_]) -> Fit:
    weighting = replace(problem.weighting, measured=problem.data.measured * ~out)
    return problem.again(weighting, problem.extra).fit(fit.shape, _ROUNDS)


def _correlated(problem: OutputError, fit: Fit, read: NDArray[np.bool_]) -> float:
    data = problem.data
    left = data.sensor - fit.output
    lags = np.unique(np.geomspace(1, np.count_nonzero(read) / 4, _WINDOWS).astype(int))
    past = window_sums(data.drive, np.arange(len(data)), [0, *-lags])
    terms = np.vstack([past, fit.terms])
    # On whitened samples, or a slow disturbance would seem to follow any slow move.
    whiten = problem.weighting.matching(left).whiten
    white, rows = whiten(left)[read], whiten(terms)[:, read]
    before, after = (float(np.sum(residual(each, white) ** 2)) for each in (rows[len(past) :], rows))
    gained = (before - after) / (after + TINY) * (len(white) - len(terms))
    if gained < len(past) + _CHANCE * math.sqrt(2 * len(past)):
        return 0.0
    return float(np.std(residual(fit.terms[:, read], left[read]) - residual(terms[:, read], left[read])))
