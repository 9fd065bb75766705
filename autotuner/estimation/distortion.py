"""Mild nonlinearity, as further terms of the fit.

Left out, it would bias the linear model and pass for a slow disturbance, which widens every interval.
"""

from itertools import combinations_with_replacement

import numpy as np

from autotuner.core.control.floor import TINY
from autotuner.core.control.model import Floats
from autotuner.estimation.output_error import Fit, OutputError

_MOST_TERMS = 8
_EVIDENCE = 22.0  # in units of the noise's variance; the best of this many chance terms gains about 10
_UNCHOSEN = 0.5  # of the distortion that was detected
_UNSEEN = 0.01  # of the sensor's movement
TERM_SCORE = 10.0
"""What a term costs in the information criterion."""


def distortion_terms(problem: OutputError, fit: Fit) -> Floats:
    """The few rows of samples that account for significant distortion.

    The linear model then holds about the record's centre, or else about its start.
    """
    terms = _dictionary(problem, fit)
    return terms[_telling_terms(problem, fit, terms)]


def _telling_terms(problem: OutputError, fit: Fit, terms: Floats) -> list[int]:
    """Which rows explain what the fit cannot, significantly and best first."""
    basis = problem.tangent(fit, fit.terms[: len(fit.terms) - len(problem.extra)])
    rows = problem.weighting(np.vstack([problem.data.sensor, terms]))
    sizes = np.linalg.norm(rows[1:], axis=1)
    rows = rows - rows @ basis @ basis.T
    noise = problem.variance(fit)
    chosen: list[int] = []
    for _ in range(_MOST_TERMS):
        left = np.linalg.norm(rows[1:], axis=1)
        # A term that the others can nearly stand in for would only blur the linear model.
        gains = np.where(left > 0.01 * sizes, rows[1:] @ rows[0] / (left + TINY), 0.0) ** 2
        best = int(np.argmax(gains))
        variance = noise if problem.weighting.instruments is not None else rows[0] @ rows[0] / problem.count
        if not gains[best] > _EVIDENCE * variance:
            break
        chosen.append(best)
        unit = rows[1 + best] / left[best]
        rows = rows - np.outer(rows @ unit, unit)
    return chosen


def distortion_share(problem: OutputError, fit: Fit) -> float:
    """Of the sensor's movement. What the start, the drift or the noise could have done as well does not count."""
    if not len(problem.extra):
        return 0.0
    nuisance = problem.weighting.whiten(fit.terms[fit.shape.zeros + 1 : -len(problem.extra)]).T
    nuisance = nuisance / (np.linalg.norm(nuisance, axis=0) + TINY)
    rows = problem.weighting.whiten(np.array([problem.distortion(fit), fit.output])).T
    distorted, whole = np.linalg.norm(rows - nuisance @ np.linalg.lstsq(nuisance, rows)[0], axis=0)
    return float(
        min(distorted / (whole + TINY), np.std(problem.distortion(fit)) / np.std(problem.data.sensor))
    )


def unchosen_terms(problem: OutputError, fit: Fit, distortion: float) -> Floats:
    """Terms that the sensor may hold although the fit has not taken them, each at its likely size.

    A short record cannot tell all terms of distortion apart, and those left out bias the linear model. Where none
    was detected, the gain may still change with the level by too little to show.
    """
    if distortion:
        terms, share = _dictionary(problem, fit), _UNCHOSEN * distortion
    else:
        terms, share = problem.through_lags(fit, (fit.output[None] - fit.output[0]) ** 2), _UNSEEN
    shares = np.full(len(terms), share)
    if problem.data.bent:  # the curve has been fitted, and so is uncertain
        terms = np.vstack([terms, problem.answers(fit, problem.data.actuator[None] ** 2)])
        shares = np.r_[shares, problem.data.bent]
    return np.asarray(terms * (shares * np.std(fit.output) / (terms.std(axis=1) + TINY))[:, None])


def _dictionary(problem: OutputError, fit: Fit) -> Floats:
    """Products of the plant's signals, as the sensor would see them at once or through some of the plant's lags."""
    centre = problem.data.centre
    actuator, delay = problem.data.actuator - (centre[0] if centre else 0.0), fit.shape.delay
    index = np.arange(len(actuator))
    sensor = fit.output - problem.distortion(fit)
    sensor = sensor - (centre[1] if centre else sensor[0])
    arrived = np.interp(index - delay, index, actuator)
    under_way = np.cumsum(actuator - arrived)  # a transport delay varies with this
    signals = [sensor, np.gradient(sensor), arrived, under_way]
    products = [first * second for first, second in combinations_with_replacement(signals, 2)]
    # Less their linear part, so that the model stays the best linear one at this amplitude.
    products += [
        signal**3 - signal * np.sum(signal**4) / (signal @ signal + TINY) for signal in (sensor, arrived)
    ]
    lagged = problem.through_lags(fit, np.array(products))
    return np.vstack(
        [products, lagged, np.gradient(lagged, axis=1), problem.answers(fit, actuator[None] ** 2)]
    )
