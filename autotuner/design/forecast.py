"""What playing each of some signals next would do: how far the sensor would go, and how much it would tell."""

import math
from dataclasses import dataclass

import numpy as np

from autotuner.core.control.estimate import NUDGE, Candidate, Estimate
from autotuner.core.control.floor import TINY
from autotuner.core.control.model import Floats
from autotuner.core.control.record import Record
from autotuner.design.course import Past
from autotuner.tuning import sampled

_SHARES = np.array([1.0, 0.8, 0.6, 0.4, 0.25, 0.12, 0.05, 0.02])
"""Of a signal's full size, strongest first."""
_MOST_SAMPLES = 200  # the forecast can be coarse: it is about the slow tone
_COASTING = 2.0  # over the reference frequency: for so long after a block the plant is left to coast
_PENALTY = 100  # leaving the limits by 1 % of their range costs as much as e times the variance
_LEAST_NOISE = 1e-6  # of the sensor's range: keeps the information finite on a noiseless plant


@dataclass(frozen=True, eq=False)
class Choice:
    """Which signal to play, how strongly, and the sensor that the best model expects: for a while longer."""

    row: int
    share: float
    course: Floats


def choose(
    record: Record,
    estimate: Estimate,
    base: Floats,
    signals: Floats,
    sensor: tuple[float, float],
    local: tuple[float, float],
    reference: float,
    step: float,
) -> Choice:
    """The row of `signals` with the smallest model variance that keeps the sensor within its limits.

    `base` is the actuator that a signal is added to, for the block and as long again; both are `step` apart.
    Each signal u gets the largest share a of its size at which every candidate, over its whole confidence
    region, keeps the sensor within `sensor`, and the best model keeps it within `local`; failing that, the share
    with the least excess. The choice is

        argmin over u of  log Σ over candidates of tr((I + Ψ·Ψᵀ)⁻¹·W)  +  _PENALTY·excess/range

    which is L-optimal input design. Row i of Ψ is how the past record and the answer to a·u change along
    axis i of the region, in units of the noise, so I + Ψ·Ψᵀ is the information after the block. W weighs the
    axes by their effect on a closed loop that crosses over at `reference` rad/s.

    The arrays' axes are named in comments:

        share   an entry of `_SHARES`
        signal  a row of `signals`
        input   the past with the base, then each signal
        term    the candidate's model, then its change along each axis of its region
        time    thinned samples: the past up to `now`, the block up to `end`, then the coasting
    """
    thinning = max(1, round((record.duration / step + signals.shape[1]) / _MOST_SAMPLES))
    coming = _thinned(signals, thinning)
    past = Past.of(record, thinning * step, record.duration)
    now, end = len(past), len(past) + coming.shape[1]
    size = end + min(coming.shape[1], math.ceil(_COASTING / reference / (thinning * step)))
    inputs = np.zeros((1 + len(coming), size))  # (input, time)
    inputs[0] = np.r_[past.actuator, _thinned(base, thinning)[: size - now]] - past.actuator[0]
    inputs[1:, now:end] = coming
    moves = np.fft.rfft(np.diff(inputs, prepend=0.0), 2 * size)
    times = sampled.TimeGrid.covering(size * thinning * step, thinning * step, size + 1)

    answers = []  # for each candidate: (input, term, time)
    for candidate in estimate.candidates:
        response, deviations = sampled.candidate_response(candidate, thinning * step, times.s)
        steps = times.step_response(np.vstack([response, deviations]))[:, :size]  # (term, time)
        answers.append(np.fft.irfft(moves[:, None] * np.fft.rfft(steps, 2 * size))[..., :size])

    excess = np.zeros((len(_SHARES), len(coming)))  # (share, signal)
    courses = []  # for each candidate: (share, signal, time)
    for candidate, answer in zip(estimate.candidates, answers, strict=True):
        to_past, to_signals = answer[0], answer[1:]  # (term, time) and (signal, term, time)
        free = to_past[:, now:] - to_past[:, now : now + 1]
        free[0] = past.continued(to_past[0], candidate.model, 1 / reference)
        ahead = free + _SHARES[:, None, None, None] * to_signals[..., now:]  # (share, signal, term, time)
        centre = ahead[:, :, 0]  # (share, signal, time)
        reach = np.linalg.norm(ahead[:, :, 1:], axis=2)  # the same axes
        below, above = sensor[0] - (centre - reach).min(axis=2), (centre + reach).max(axis=2) - sensor[1]
        excess = np.maximum(excess, np.maximum(below, above))
        courses.append(centre)
    beyond = np.maximum(local[0] - courses[0], courses[0] - local[1])[..., : end - now].max(axis=2)
    excess = np.maximum(
        excess, beyond - np.maximum(beyond[-1], 0)
    )  # the way there is not held against a signal
    safest = np.argmin(excess, axis=0)  # the first, and so the strongest, of those that stay inside
    shares = _SHARES[safest]  # (signal,)

    noise = max(estimate.noise, _LEAST_NOISE * (sensor[1] - sensor[0])) / np.sqrt(thinning)
    variance = sum(
        _variance(
            candidate,
            (answer[0, 1:] + shares[:, None, None] * answer[1:, 1:])[..., :end] / noise,
            times.time,
            reference,
            at_rest=estimate.at_rest,
        )
        for candidate, answer in zip(estimate.candidates, answers, strict=True)
    )
    best = int(np.argmin(np.log(variance + TINY) + _PENALTY * excess.min(axis=0) / (sensor[1] - sensor[0])))
    course = courses[0][safest[best], best]
    fine = np.interp(np.arange((size - now) * thinning) / thinning, np.arange(len(course)), course)
    return Choice(best, float(shares[best]), fine)


def _thinned(signals: Floats, thinning: int) -> Floats:
    count = signals.shape[-1] // thinning
    return np.asarray(
        signals[..., : count * thinning].reshape(*signals.shape[:-1], count, thinning).mean(axis=-1)
    )


def _variance(
    candidate: Candidate, changes: Floats, time: Floats, reference: float, *, at_rest: bool
) -> Floats:
    """For each signal, the variance left in a typical closed loop's response.

    `changes` is Ψ, as (signal, axis of the region, time). What an offset, a drift or the initial state could
    explain tells nothing, and is projected out; only the offset, for a plant that began `at_rest`.
    """
    time, poles = time[: changes.shape[-1]], candidate.model.poles
    starts = np.exp(np.outer(np.minimum(poles.real, 0) + 1j * poles.imag, time))
    nuisance = np.vstack([np.ones(len(time)), time / time[-1], starts.real, starts.imag])[
        : 1 if at_rest else None
    ]
    _, strength, basis = np.linalg.svd(nuisance, full_matrices=False)
    basis = basis[strength > 1e-6 * strength[0]]
    telling = changes - changes @ basis.T @ basis
    information = telling @ telling.transpose(0, 2, 1) + np.eye(changes.shape[1])  # (signal, axis, axis)

    frequency = reference * np.geomspace(0.15, 4, 12)
    centre, s = candidate.model.response(frequency), 1j * frequency / reference
    relative = (np.array([model.response(frequency) for model in candidate.nudged]) / centre - 1) / NUDGE
    felt = relative * s / (1 + s) ** 2  # (axis, frequency): a loop feels a relative error times its S·T
    return np.asarray(np.trace(np.linalg.solve(information, (felt @ felt.conj().T).real), axis1=1, axis2=2))
