"""A load that wanders, as noise that reaches the sensor through the plant's own poles.

Left out, it is taken up by slow resonances that the plant does not have. The load is held between knots and forgets
its value with some time constant, so the noise's covariance is the white one plus one of low rank.
"""

import math

import numpy as np
from numpy.typing import NDArray

from autotuner.core.control.floor import TINY
from autotuner.core.control.model import Floats
from autotuner.estimation.output_error import Fit, OutputError
from autotuner.estimation.weighting import SlowNoise

_MOST_KNOTS, _LEAST_SAMPLES = 72, 5  # in the record, and between two of them
_MEMORIES = (0.03, 0.1, 0.3, 3.0)  # the load's time constant, as a share of the record
_STRENGTHS = np.geomspace(1, 1e8, 49)  # its strongest direction's variance, over the white noise's
_WRAP = 16.0  # e-foldings of damping over the transform, which keep an integrator from wrapping around
_EVIDENCE = 10.0  # twice the log-likelihood that it must gain; white noise gives that once in some hundreds


def wandering_load(problem: OutputError, fit: Fit) -> SlowNoise | None:
    """By restricted maximum likelihood, which allows for the part of the noise that the fit has taken up."""
    plain, size = problem.again(problem.weighting.white(), problem.extra), len(problem.data)
    knots = min(_MOST_KNOTS, size // _LEAST_SAMPLES)
    pulses = np.arange(size) * knots // size == np.arange(knots)[:, None]
    answers = plain.weighting(_through_poles(fit, pulses))  # (knot, sample)
    basis, left = plain.tangent(fit, fit.terms), plain.weighting(problem.data.sensor - fit.output)
    left, unexplained = left - basis @ (left @ basis), answers - answers @ basis @ basis.T
    gram, overlap, freedom = unexplained @ unexplained.T, unexplained @ left, problem.count - basis.shape[1]

    options = []
    for memory in _MEMORIES:
        apart = abs(np.subtract.outer(np.arange(knots), np.arange(knots)))
        mixing = np.linalg.cholesky(np.exp(-apart / (memory * knots))).T
        powers, directions = np.linalg.eigh(mixing @ gram @ mixing.T)
        variances = _STRENGTHS[:, None] / (powers[-1] + TINY)  # (strength, 1)
        spread = 1 + variances * np.maximum(powers, 0)  # (strength, direction)
        taken = np.sum((directions.T @ mixing @ overlap) ** 2 * variances / spread, axis=1)
        charges = np.log(spread).sum(axis=1)
        gains = -freedom * np.log(np.maximum(1 - taken / (left @ left + TINY), TINY)) - charges
        best = int(np.argmax(gains))
        options.append((float(gains[best]), math.sqrt(variances[best, 0]) * mixing, float(charges[best])))
    gain, mixing, charge = max(options, key=lambda option: option[0])
    return _slow_noise(mixing @ answers, charge) if gain > _EVIDENCE else None


def _through_poles(fit: Fit, signals: NDArray[np.bool_]) -> Floats:
    """From rest, and in any scale."""
    size = signals.shape[1]
    z = np.exp((_WRAP + 1j * math.tau * np.arange(size + 1)) / (2 * size))
    poles = np.exp(np.r_[fit.shape.free_poles, np.zeros(int(fit.shape.integrating))])
    fading = np.exp(-_WRAP * np.arange(size) / (2 * size))
    spectra = np.fft.rfft(signals * fading, 2 * size) / np.prod(1 - poles[:, None] / z, axis=0)
    answers = np.fft.irfft(spectra)[:, :size] / fading
    return np.asarray(answers / abs(answers).max())


def _slow_noise(rows: Floats, charge: float) -> SlowNoise:
    """For a covariance of I + rowsᵀ·rows."""
    powers, directions = np.linalg.eigh(rows @ rows.T)
    kept = powers > 0.01  # a weaker direction adds under a percent to the white noise
    basis = (directions[:, kept] / np.sqrt(powers[kept])).T @ rows
    return SlowNoise(basis, 1 - 1 / np.sqrt(1 + powers[kept]), charge)
