"""A simple model of a plant that is on its way: good enough to steer by, and not to design on.

It is k·e^(−delay·s)/((s² + damping·s + stiffness)(quick·s + 1)): lags, with an integrator or a resonance,
behind an actuator with a curve. It starts from rest, on whatever trend the sensor had. With more freedom than
that, a few stairs and a curved plant give models that steer into a limit. Only a sensor that clearly starts the
wrong way, as a boiler's level does, earns it a zero.

Time is in steps of the thinned record, until the model is handed over.
"""

import math
from copy import copy
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.optimize import least_squares

from autotuner.core.control.floor import TINY
from autotuner.core.control.model import Floats, Model
from autotuner.core.control.record import Record
from autotuner.estimation.curve import Curve
from autotuner.estimation.even import Even, even

_LEAST_SAMPLES = 25
_WANTED_SAMPLES = 200  # up to twice as many are fitted, and more where the plant's lags need them
_STEPS_IN_A_LAG = 5
_MATURE = 4  # lags since the first move: by then the sign and the quick dynamics have shown
_SETTLED = 40  # lags, after which a longer record no longer changes what kind of plant it is
_REMEMBERED = 4  # lags: slower misfit is the plant's curvature, and is filtered out
_WRAP = 9.0  # e-foldings of damping over the transform, which keep an integrator from wrapping around
_QUICKEST = 4.0  # per step
_DAMPINGS = (0.1, 0.25, 0.6)  # of the resonances that are tried
_MOST_BEND = 3.0  # e-foldings of the gain over the actuator's moves
_INDEPENDENT = 25  # values that the misfit is worth, against the belief in a plain plant
_LEFT = 0.2  # of what the trend leaves, that a model may leave for the sensor to have answered
_LEFT_TO_TURN = 0.05  # the same, to overrule the sign of a mature one
_LEFT_TO_DOUBT = 0.02  # the same, beyond which an inverse response is tried
_INVERSE = 0.3  # of the plain model's cost, that one with an inverse response must stay under


@dataclass(frozen=True)
class FirstModel:
    model: Model
    """From the curve's effect to the sensor."""
    curve: Curve
    lag: float
    """The apparent dead time: the delay, and all but the slowest pole."""
    age: float
    """Seconds since the first move."""
    place: tuple[float, ...]
    """Where the next fit may start: as in `_Problem`, but in seconds and the actuator's unit."""

    @property
    def mature(self) -> bool:
        return self.age > _MATURE * self.lag

    @property
    def rings(self) -> bool:
        """Whether it has a resonance, of which the record has had the time to show a swing."""
        poles = self.model.poles
        return bool(np.any((poles.imag > abs(poles.real)) & (poles.imag * self.age > math.pi)))

    def at(self, actuator: float) -> Model:
        """For small moves about that value."""
        return replace(self.model, num=tuple(value * self.curve.gain(actuator) for value in self.model.num))


def first_model(
    record: Record, earlier: FirstModel | None, *, moving: bool, early: float
) -> FirstModel | None:
    """None until the actuator's moves explain the sensor's. The trend of one that was `moving` may bend.

    An inverse response shows within `early` seconds of the first move. Later, an oven that slows down passes for one.
    """
    moved, start = float(np.ptp(record.actuator)), float(record.actuator[0])
    if len(record) < _LEAST_SAMPLES or not moved:
        return None
    step = min(record.duration / _WANTED_SAMPLES, earlier.lag / _STEPS_IN_A_LAG if earlier else math.inf)
    data = even(record, 1.5 / max(step, record.sample_time))
    age = float(record.time[-1] - record.time[np.argmax(record.actuator != start)]) + record.sample_time
    remembered = max(_REMEMBERED * earlier.lag if earlier else math.inf, age / _SETTLED)
    problem = _Problem(data, age / data.step, remembered / data.step, 3 if moving else 2)
    starts = [] if earlier and age > _SETTLED * earlier.lag else problem.best_of_grid()
    units = np.array([1 / data.step, 1 / data.step, data.step, 1 / moved, data.step])
    starts += [np.array(earlier.place) / units] if earlier else []
    place = min(map(problem.polished, starts), key=problem.cost)
    doubted = age < early and problem.cost(place) > _LEFT_TO_DOUBT * problem.unexplained
    if doubted or (earlier and len(earlier.model.num) > 1):
        problem, place = _with_any_inverse_response(problem, [place, *starts[-1:]])
    num = problem.numerator(place) / data.step ** np.arange(3 - len(problem.numerator(place)), 3)
    left, turned = (
        problem.cost(place) / problem.unexplained,
        earlier and num[-1] * earlier.model.num[-1] < 0,
    )
    if left > (_LEFT_TO_TURN if turned and earlier and earlier.mature else _LEFT):
        # A mature model that no longer explains the record has met a fault of the sensor, or a load.
        return replace(earlier, age=age) if earlier and earlier.mature else None
    damping, slow, delay, bend, quick = known = tuple(map(float, place * units))
    den = tuple(map(float, np.convolve([1.0, damping, damping * slow], [quick, 1.0])))
    model = Model(tuple(num.tolist()), den, delay)
    lag = (
        delay
        + float(np.sort(1 / abs(model.poles))[:-1].sum() + abs(num[:-1] / num[-1]).sum())
        + record.sample_time
    )
    return FirstModel(model, Curve(start, bend), lag, age, known)


def _with_any_inverse_response(plain: "_Problem", starts: list[Floats]) -> tuple["_Problem", Floats]:
    """The first of the starts is the plain problem's best."""
    problem = plain.with_a_zero()
    place = min(map(problem.polished, [*starts, problem.best_lags()]), key=problem.cost)
    inverse = np.prod(problem.numerator(place)) < 0
    return (
        (problem, place)
        if inverse and problem.cost(place) < _INVERSE * plain.cost(starts[0])
        else (plain, starts[0])
    )


class _Problem:
    """A place is the damping, the stiffness over it, the delay, the bend over the actuator's moves, and the
    quick lag."""

    def __init__(self, data: Even, age: float, remembered: float, trend_terms: int) -> None:
        self._actuator, self._age, self._size = data.actuator, age, len(data)
        self._powers = np.array([0])  # of s, in the numerator
        self._padded = 2 ** math.ceil(math.log2(2 * len(data)))
        self._s = (_WRAP + 1j * math.tau * np.arange(self._padded // 2 + 1)) / self._padded
        self._fading = np.exp(-_WRAP * np.arange(len(data)) / self._padded)
        self._high_pass = self._s / (self._s + 1 / remembered)
        self._hold = -np.expm1(-self._s) / self._s
        trend = self._filtered(np.vander(np.linspace(0, 1, len(data)), trend_terms).T)
        self._trend = np.linalg.qr(trend.T)[0]
        self._sensor = self._detrended(self._filtered(data.sensor))
        self.unexplained = float(self._sensor @ self._sensor) + TINY
        # A response that is still gathering pace is taken to be about to stop doing so.
        self._low = np.array([min(2 / age, _QUICKEST / 2), 1e-3 / len(data), 0.0, -_MOST_BEND, 0.01])
        self._high = np.array([_QUICKEST, _QUICKEST, 0.8 * age, _MOST_BEND, age / 4])

    def with_a_zero(self) -> "_Problem":
        problem = copy(self)
        problem._powers = np.array([1, 0])
        return problem

    def best_lags(self) -> Floats:
        """Two lags with no delay, which is where an inverse response that has just turned is found."""
        rates = np.geomspace(self._low[0], 1.0, 7)
        places = [(a + b, a * b / (a + b), 0.0, 0.0, 0.01) for a, b in product(rates, rates / 2) if b < a]
        return np.array(min(places, key=lambda place: self.cost(np.array(place))))

    def best_of_grid(self) -> list[Floats]:
        """The best with two lags, and the best resonance. All delays are tried at once, by correlation."""
        rates = np.geomspace(self._low[0], 1.0, 9)
        lags = [
            (quick + slow, quick * slow / (quick + slow))
            for quick, slow in product(rates, [0, *rates / 2])
            if slow < quick
        ]
        rings = [
            (2 * zeta * rate, rate / 2 / zeta)
            for rate, zeta in product(np.geomspace(rates[0], 1, 24), _DAMPINGS)
        ]
        return [
            self._best_of(np.array([(*shape, 0.0, bend, 0.0) for shape, bend in product(shapes, (0, 1.5))]))
            for shapes in (lags, rings)
        ]

    def _best_of(self, places: Floats) -> Floats:
        answers, delays = self._answers(places), int(self._high[2]) + 1
        others = np.fft.rfft(np.vstack([self._sensor, self._trend.T]), self._padded)
        shared = np.fft.irfft(others[:, None] * np.fft.rfft(answers, self._padded).conj())[..., :delays]
        energy = np.cumsum(answers**2, axis=1)[:, ::-1][:, :delays]  # (place, delay)
        explained = shared[0] ** 2 / (energy * (1 + 1e-9) - np.sum(shared[1:] ** 2, axis=0) + TINY)
        row, delay = np.unravel_index(np.argmax(explained), explained.shape)
        return np.asarray(places[row] + [0, 0, delay / 2, 0, delay / 2])

    def polished(self, start: Floats) -> Floats:
        start = np.clip(start, self._low, self._high)
        scale = np.array([start[0], start[1] + 0.1 / self._size, 1 + start[2], 1.0, 1 + start[4]])
        for _ in range(
            2
        ):  # the belief in a plain plant is weighed by the misfit, which the first round lowers
            belief = math.sqrt(self._sum_of_squares(start) / _INDEPENDENT)
            start = least_squares(
                self._misfit,
                start,
                args=(belief,),
                bounds=(self._low, self._high),
                x_scale=scale,
                ftol=1e-3,
                max_nfev=15,
            ).x
        return start

    def _misfit(self, place: Floats, belief: float) -> Floats:
        return np.asarray(np.r_[self._left(place) / (belief + TINY), self._boldness(place)])

    def cost(self, place: Floats) -> float:
        return self._sum_of_squares(place) * (1 + float(np.sum(self._boldness(place) ** 2)) / _INDEPENDENT)

    def _boldness(self, place: Floats) -> Floats:
        """What must be earned: a bend, and that the plant levels off by itself, which a wrong guess overshoots by."""
        return np.array([place[3], math.log1p(place[1] * self._age)])

    def numerator(self, place: Floats) -> Floats:
        return self._fitted(place)[0]

    def _sum_of_squares(self, place: Floats) -> float:
        return float(np.sum(self._left(place) ** 2))

    def _left(self, place: Floats) -> Floats:
        return self._fitted(place)[1]

    def _fitted(self, place: Floats) -> tuple[Floats, Floats]:
        answers = np.array([self._detrended(answer) for answer in self._answers(place[None])])
        numerator = np.linalg.solve(answers @ answers.T + TINY * np.eye(len(answers)), answers @ self._sensor)
        return numerator, self._sensor - numerator @ answers

    def _answers(self, places: Floats) -> Floats:
        """For a gain of 1: a row for each place, or for each power of one place."""
        damping, slow, delay, _, quick = places.T[..., None]
        bends, which = np.unique(places[:, 3] / np.ptp(self._actuator), return_inverse=True)
        effects = np.array([Curve(0.0, bend).effect(self._actuator) for bend in bends])
        plant = (
            self._hold
            * self._s ** self._powers[:, None]
            * np.exp(-delay * self._s)
            / (quick * self._s + 1)
            / (self._s * (self._s + damping) + damping * slow)
        )
        return self._in_time(plant * np.fft.rfft(effects * self._fading, self._padded)[which])

    def _filtered(self, signals: Floats) -> Floats:
        return self._in_time(np.fft.rfft(signals * self._fading, self._padded))

    def _in_time(self, spectra: np.ndarray) -> Floats:
        return np.asarray(np.fft.irfft(spectra * self._high_pass)[..., : self._size] / self._fading)

    def _detrended(self, signal: Floats) -> Floats:
        return np.asarray(signal - self._trend @ (signal @ self._trend))
