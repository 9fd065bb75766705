"""Output-error fit of one shape of model to a whole record, start-up transient and drift included.

Given the poles and the delay, the sensor is linear in the numerator, the initial state, the offset and the
drift. Those are solved directly, and Levenberg-Marquardt searches only the rest (variable projection).

The model is simulated by FFT. What a circular convolution wraps around is a free response of the plant,
which the initial-state terms absorb exactly; that holds for unstable poles too, which come out simulated
backwards in time and so never overflow.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from autotuner.core.control.floor import TINY
from autotuner.core.control.model import Complexes, Floats, Model
from autotuner.estimation.even import Even
from autotuner.estimation.shape import FASTEST, Shape, poles_of
from autotuner.estimation.weighting import Weighting

_DIFFERENCE = 1e-6
_RIDGE = 1e-13
_HUM_TERMS = 4
_RANK_TOLERANCE = 1e-9  # a weaker direction among unit rows is rounding


@dataclass(frozen=True, eq=False)
class Fit:
    """A shape with its best linear terms."""

    shape: Shape
    place: Floats
    """The shape in the coordinates of the search."""
    linear: Floats
    """The numerator from its lowest power up, the initial state, any load step, offset, drift, hum, extra terms."""
    terms: Floats
    """One row of samples for each linear parameter, unweighted."""
    error: Floats
    """Weighted."""

    @property
    def cost(self) -> float:
        return float(self.error @ self.error)

    @property
    def output(self) -> Floats:
        return np.asarray(self.linear @ self.terms, dtype=float)


class OutputError:
    """One record, ready to have shapes fitted to it."""

    def __init__(
        self,
        data: Even,
        weighting: Weighting,
        *,
        unstable: bool = False,
        extra: Floats | None = None,
        load_onset: int | None = None,
    ) -> None:
        """`extra` has rows of samples for further linear terms.

        `load_onset` is the sample after which the sensor shows a load step. The step passes through the
        poles of whichever shape is fitted, so they are fitted to both inputs at once.
        """
        self.data, self.weighting, self.unstable, self.load_onset = data, weighting, unstable, load_onset
        size = len(data)
        self.longest_delay = min(0.45 * size, data.longest_delay)
        needed = size + self.longest_delay + 2  # a delayed input must not wrap into the record
        self._padded = min(base << math.ceil(math.log2(needed / base)) for base in (4, 5, 6))
        self._angle = 2 * np.pi * np.arange(1, self._padded // 2 + 1) / self._padded
        self._z = np.exp(1j * self._angle)
        self._input = np.fft.rfft(data.actuator, self._padded)[1:]
        self._load = None if load_onset is None else self._steps(np.array([load_onset]))[0]
        self.extra = np.zeros((0, size)) if extra is None else extra
        self._trend = np.vstack(
            [np.ones(size), *[np.linspace(-1, 1, size)] * data.drifts, *map(self._hum, data.hums), self.extra]
        )
        self._target = weighting(data.sensor)
        self._knee = 0.3 / size  # rates are searched linearly below this and by their logarithm above
        self.count = float(data.measured.sum())

    def again(self, weighting: Weighting, extra: Floats) -> "OutputError":
        """The same record, weighed otherwise or with other extra terms."""
        return OutputError(
            self.data, weighting, unstable=self.unstable, extra=extra, load_onset=self.load_onset
        )

    def on(self, data: Even) -> "OutputError":
        """The same problem, with the record understood otherwise."""
        return OutputError(
            data, self.weighting, unstable=self.unstable, extra=self.extra, load_onset=self.load_onset
        )

    def with_load(self, onset: int | None) -> "OutputError":
        """The same record, with its load step at this sample, or with none."""
        return OutputError(
            self.data, self.weighting, unstable=self.unstable, extra=self.extra, load_onset=onset
        )

    def load_terms(self, shape: Shape) -> int:
        """How many linear terms the load step takes."""
        return 0 if self._load is None else len(self._load_numerator(shape))

    def variance(self, fit: Fit) -> float:
        """Of the whitened noise."""
        white = self.weighting.whiten(self.data.sensor - fit.output)
        return float(white @ white) / max(self.count - len(fit.linear) - len(fit.place), 1) + TINY

    def misfit(self, cost: float, variance: float) -> float:
        """Twice the negative log-likelihood, up to a constant, given the noise's `variance`."""
        if self.weighting.instruments is not None:
            return cost / variance
        return self.count * math.log(cost / self.count + TINY)

    def fit(self, start: Shape | Fit, rounds: int = 25) -> Fit:
        """The nearest best fit, or as far towards it as `rounds` steps go."""
        fit = start if isinstance(start, Fit) else self.at(start)
        low, high = self._bounds(fit.shape)
        damping = 1e-3
        for _ in range(rounds):
            terms = self.weighting(fit.terms)
            slopes = self.weighting(self.slopes(fit))
            slopes = slopes - _solve(terms, slopes.T).T @ terms
            push = slopes @ fit.error
            free = ~(((fit.place <= low) & (push < 0)) | ((fit.place >= high) & (push > 0)))
            curvature = slopes[free] @ slopes[free].T
            # The second term keeps a parameter that hardly matters from taking a huge step.
            scale = np.diag(curvature.diagonal() + 10 * (fit.cost / self.count + TINY))
            for _ in range(7):
                step = np.zeros(len(free))
                step[free] = np.linalg.solve(curvature + damping * scale, push[free])
                step /= max(1.0, abs(step[:-1]).max(initial=0) / 1.5)
                trial = self._at(fit.shape, np.clip(fit.place + step, low, high))
                if trial.cost < fit.cost:
                    break
                damping *= 8
            else:
                break
            gained = (fit.cost - trial.cost) / (trial.cost / self.count + TINY)
            fit, damping = trial, max(damping / 10, 1e-9)
            if gained < 0.1 and damping < 1e-4:
                break
        return fit

    def at(self, shape: Shape) -> Fit:
        """The best linear terms for the shape as it is."""
        place = np.r_[np.arcsinh(np.array(shape.rates) / self._knee), shape.delay]
        return self._at(shape, np.clip(place, *self._bounds(shape)))

    def model(self, fit: Fit, shift: Floats | None = None) -> Model:
        """In seconds; `shift` moves the place and the numerator along one of `axes`."""
        values = np.r_[fit.place, fit.linear[: fit.shape.zeros + 1]] + (0 if shift is None else shift)
        count, step = len(fit.shape.rates), self.data.step
        rates, den = self._knee * np.sinh(values[:count]), np.ones(1)
        for a, p in zip(rates[0::2], rates[1::2], strict=False):
            den = np.convolve(den, [1, a, a * p])
        den = np.convolve(den, [1, rates[-1]]) if count % 2 else den
        den = np.r_[den, 0] if fit.shape.integrating else den
        num = values[:count:-1] * step ** np.arange(fit.shape.zeros, -1, -1)
        den = den * step ** np.arange(len(den) - 1, -1, -1)
        unit = den[-1 - fit.shape.integrating]
        return Model(
            tuple(map(float, num / unit)),
            tuple(map(float, den / unit)),
            float(values[count] * step + self.data.lag),
        )

    def axes(self, fit: Fit, unchosen: Floats) -> Floats:
        """Rows of one standard deviation along each axis of the plant's parameters' confidence region.

        `unchosen` has rows of samples that the fit leaves out, but that the sensor may hold at about their size.
        """
        count = len(fit.place)
        slopes = self.weighting(np.vstack([self.slopes(fit), fit.terms, unchosen])) / math.sqrt(
            self.variance(fit)
        )
        # What the data leave wholly open is still bounded: a rate to a few e-foldings, the delay to the record.
        prior = np.r_[
            np.full(count - 1, 1 / 3),
            1 / len(self.data),
            1e-7 * np.linalg.norm(slopes[count : count + len(fit.terms)], axis=1),
            np.ones(len(unchosen)),
        ]
        ordered = np.vstack([slopes.T, np.diag(prior + 1e-100)])[:, ::-1]  # nuisance terms first
        wanted = count + fit.shape.zeros + 1
        triangle = np.asarray(np.linalg.qr(ordered, mode="r"))[-wanted:, -wanted:]
        axes = np.linalg.inv(triangle).T[:, ::-1]
        return np.asarray(axes * np.where(axes[:, count - 1 : count] < 0, -1, 1))  # never a negative delay

    def tangent(self, fit: Fit, terms: Floats) -> Floats:
        """Orthonormal columns for all that these terms and a small move of the fit's place can explain, weighted."""
        rows = self.weighting(np.vstack([self.slopes(fit), terms]))
        basis, strength, _ = np.linalg.svd(
            rows.T / (np.linalg.norm(rows, axis=1) + TINY), full_matrices=False
        )
        return np.asarray(basis[:, strength > _RANK_TOLERANCE], dtype=float)

    def distortion(self, fit: Fit) -> Floats:
        """The extra terms' part of the output."""
        return np.asarray(fit.linear[len(fit.linear) - len(self.extra) :] @ self.extra, dtype=float)

    def through_lags(self, fit: Fit, signals: Floats) -> Floats:
        """The answers of the fit's poles to other inputs, up to a free response and an offset."""
        return self._samples(
            self._lags(fit.shape, fit.place[None]) * np.fft.rfft(signals, self._padded)[:, 1:]
        )

    def answers(self, fit: Fit, inputs: Floats) -> Floats:
        """The answers of the fit's plant to other inputs, up to a free response and an offset."""
        num, state = fit.linear[: fit.shape.zeros + 1], np.zeros(len(fit.shape.rates))
        plant = self._spectra(fit.shape, fit.place[None], num, state, drive=1.0)[0][0]
        return self._samples(plant * np.fft.rfft(inputs, self._padded)[:, 1:])

    def load_size(self, fit: Fit) -> float:
        """The step of the actuator that would do as much as the load step in the end."""
        return float(fit.linear[-len(self._trend) - self.load_terms(fit.shape)] / fit.linear[0])

    def hum_sizes(self, fit: Fit) -> Floats:
        """The amplitude of each hum."""
        end = len(fit.linear) - len(self.extra)
        weights = fit.linear[end - _HUM_TERMS * len(self.data.hums) : end].reshape(-1, _HUM_TERMS)
        return np.asarray(np.hypot(weights[:, 0], weights[:, 1]))

    def load_responses(self, fit: Fit, onsets: NDArray[np.int_]) -> Floats:
        """The terms that a load step would add to the fit. The axes are onset, term and sample."""
        lagged = self._lags(fit.shape, fit.place[None]) * self._steps(onsets)
        spectra = lagged[:, None] * self._load_numerator(fit.shape)
        return self._samples(spectra.reshape(-1, len(self._z))).reshape(len(onsets), -1, len(self.data))

    def without_load(self, fit: Fit) -> Floats:
        """The fit's terms, but for those of the load step."""
        end = len(fit.terms) - len(self._trend)
        return np.delete(fit.terms, slice(end - self.load_terms(fit.shape), end), axis=0)

    def _hum(self, angle: float) -> Floats:
        """A sine and a cosine, and both times the time, which allows for a frequency that is a little off."""
        turned = angle * np.arange(len(self.data))
        pair = np.array([np.sin(turned), np.cos(turned)])
        return np.vstack([pair, pair * np.linspace(-1, 1, len(turned))])

    def _steps(self, onsets: NDArray[np.int_]) -> Complexes:
        return np.fft.rfft(np.arange(len(self.data)) >= onsets[:, None], self._padded)[:, 1:]

    def _load_numerator(self, shape: Shape) -> Complexes:
        """Powers of the backward difference: as many as the plant's numerator has, and one for a small shift."""
        return np.asarray((1 - self._z.conj()) ** np.arange(shape.zeros + 2)[:, None])

    def _lags(self, shape: Shape, places: Floats) -> Complexes:
        """For each place: the frequency response of 1/den, without the delay."""
        undelayed = np.c_[places[:, :-1], np.zeros(len(places))]
        return self._spectra(replace(shape, zeros=0), undelayed, drive=1.0)[0][:, 0]

    def _bounds(self, shape: Shape) -> tuple[Floats, Floats]:
        index = np.arange(len(shape.rates))
        apart = 1 + 0.07 * index  # poles that rest on a bound must not coincide
        low = 0.01 * apart
        if self.unstable:
            low[(index % 2 == 1) | (index == len(index) - 1)] = -math.asinh(1 / self._knee)
        high = np.arcsinh(FASTEST * apart / self._knee)
        return np.r_[low, 0.0], np.r_[high, self.longest_delay]

    def _at(self, shape: Shape, place: Floats) -> Fit:
        forced, free = self._spectra(shape, place[None])
        spectra = [forced[0], free[0]]
        if self._load is not None:
            spectra.append(self._lags(shape, place[None]) * self._load * self._load_numerator(shape))
        terms = np.vstack([self._samples(np.vstack(spectra)), self._trend])
        weighted = self.weighting(terms)
        linear = _solve(weighted, self._target)
        rates = self._knee * np.sinh(place[:-1])
        error = self._target - linear @ weighted
        shape = replace(shape, rates=tuple(rates.tolist()), delay=float(place[-1]))
        aliased = abs(shape.free_poles.imag).max(initial=0) > math.pi
        if aliased or not np.isfinite(error).all():
            error = np.full(len(error), 1e100)
        return Fit(shape, place, linear, terms, error)

    def slopes(self, fit: Fit) -> Floats:
        """How the output moves with each coordinate of the place, the linear terms held."""
        count, zeros = len(fit.place), fit.shape.zeros + 1
        places = fit.place + _DIFFERENCE * np.vstack([np.zeros(count), np.eye(count)])
        num, state, load = np.split(fit.linear[: -len(self._trend)], [zeros, zeros + len(fit.shape.rates)])
        forced, free = self._spectra(fit.shape, places, num, state)
        total = (forced + free)[:, 0]
        if self._load is not None:
            total += self._lags(fit.shape, places) * self._load * (load @ self._load_numerator(fit.shape))
        return self._samples(total[1:] - total[0]) / _DIFFERENCE

    def _spectra(
        self,
        shape: Shape,
        places: Floats,
        num: Floats | None = None,
        state: Floats | None = None,
        drive: float | None = None,
    ) -> tuple[Complexes, Complexes]:
        """For each place: the responses of s^k/den to the input, and its free responses, or their given sums."""
        poles = poles_of(self._knee * np.sinh(places[:, :-1]), shape.integrating)
        order = poles.shape[1]
        residues = 1 / np.prod(poles[:, :, None] - poles[:, None, :] + np.eye(order), axis=2)
        powers = residues[:, None, :] * poles[:, None, :] ** np.arange(order)[:, None]
        # An integrator's free response is the offset, which has a term already.
        driven, initial = powers[:, : shape.zeros + 1], powers[:, shape.integrating :]
        if num is not None and state is not None:
            driven, initial = (num @ driven)[:, None], (state @ initial)[:, None]
        lag = np.floor(places[:, -1:])
        rest = places[:, -1:] - lag
        new = np.expm1(poles * (1 - rest)) / poles
        old = np.exp(poles * (1 - rest)) * np.expm1(poles * rest) / poles
        modes = 1 / (self._z - np.exp(poles)[:, :, None])
        sums = np.concatenate([driven * new[:, None], driven * old[:, None], initial], axis=1) @ modes
        count = driven.shape[1]
        same = (lag == lag[0]).all()
        delayed = (drive or self._input) * np.exp(-1j * (lag[:1] if same else lag) * self._angle)
        forced = (sums[:, :count] + sums[:, count : 2 * count] * self._z.conj()) * delayed[:, None]
        return forced, sums[:, 2 * count :] * self._z

    def _samples(self, spectra: Complexes) -> Floats:
        """Back to time. The mean is left out: an integrator's is infinite, and the offset stands for it."""
        whole = np.zeros((len(spectra), len(self._z) + 1), dtype=complex)
        whole[:, 1:] = spectra
        return np.fft.irfft(whole)[:, : len(self.data)]


def _solve(terms: Floats, target: Floats) -> Floats:
    """The weights on the rows of `terms` that come nearest to `target`, or to each of its columns."""
    gram = terms @ terms.T
    size = np.sqrt(gram.diagonal()) + 1e-150
    scaled = gram / size / size[:, None] + _RIDGE * np.eye(len(gram))
    return np.asarray((np.linalg.solve(scaled, ((terms @ target).T / size).T).T / size).T, dtype=float)
