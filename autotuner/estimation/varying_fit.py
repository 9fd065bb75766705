"""One model that varies with the level, fitted to a whole record: the approach, and the tones at every level.

It starts as the linear model of the operating point. A curve has a prior whose width the record decides (MacKay's
evidence), so a straight plant stays straight, and yet what the record cannot tell stays in doubt.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from autotuner.core.control.floor import TINY
from autotuner.core.control.model import Floats
from autotuner.core.control.varying import COUNT, PARTS, SIZES, Frame, Varying, VaryingEstimate
from autotuner.core.control.varying_run import VaryingRun
from autotuner.estimation.even import Even
from autotuner.estimation.weighting import SlowNoise, Weighting

_PLAIN_DOUBTS = {
    "holding": 0.3, "rate": 1.0, "leak": 3.0, "inertia": 1.5, "inlet": 1.5, "probe": 1.5, "delay": 1.0, "start": 0.1,
}  # fmt: skip
# The least, the first and the greatest width of each prior that the record decides.
_WIDTHS = {
    "actuator_curve": (0.05, 0.7, 2.0),
    "pace_curve": (0.01, 0.3, 2.0),
    "rate_curve": (0.05, 0.5, 2.0),
    "leak_curve": (0.1, 0.7, 2.0),
    "inlet_slope": (0.1, 0.7, 3.0),
    "inlet_bend": (0.03, 0.3, 1.5),
    "lead": (0.02, 0.1, 3.0),
    "tail": (0.02, 0.05, 0.5),
}
_SMOOTH = (1.0, 0.5, 0.15, 0.06)  # of that width, by degree: the terms of a logarithm or a root fall so
_DIFFERENCE = 1e-5
_MOST_ROUNDS = 30
_PLAIN_ROUNDS = 6  # before the errors are whitened, which would hide a slow misfit from the descent
_FREE_ROUNDS = 9  # before the priors narrow, and before a start that is far behind is given up
_LOAD_AGAIN = 3  # rounds after that, when the load's size is chosen for the last time
_HOPELESS = 40.0  # twice a log-likelihood, beyond what a start has just gained
_CONVERGED = 0.5  # the same
_COMPLETE = 1.5  # times the white part of what is left
_LONGEST_STEP = 2.0  # prior standard deviations, in any one parameter


@dataclass
class _Descent:
    """Levenberg-Marquardt from one start."""

    place: Floats
    """Where the priors are centred is `origin`."""
    origin: Floats
    doubts: Floats
    weighting: Weighting
    outputs: Floats
    """At the place, and then with each parameter nudged."""
    damping: float = 1e-3
    gained: float = math.inf


def first_doubts() -> Floats:
    doubts = np.zeros(COUNT)
    for name, part in PARTS.items():
        doubts[part] = _PLAIN_DOUBTS.get(name) or _WIDTHS[name][1] * np.array(_SMOOTH[: SIZES[name]])
    return doubts


def fit_varying(
    data: Even, frame: Frame, starts: Floats, doubts: Floats, loads: Sequence[SlowNoise], confidence: float
) -> VaryingEstimate:
    """From each of the `starts`, and keeps the best. `data` is relative to the frame's start."""
    problem = _Problem(data, frame)
    origins = np.where(_decided(), 0.0, starts)
    descents = [
        _Descent(start, origin, doubts, Weighting(data.measured), outputs)
        for start, origin, outputs in zip(starts, origins, problem.outputs(starts), strict=True)
    ]
    plain, free = (_PLAIN_ROUNDS, _FREE_ROUNDS) if len(starts) > 1 else (0, 0)
    for number in range(_MOST_ROUNDS):
        for descent in descents:
            if number in (plain, free, free + _LOAD_AGAIN):
                problem.weigh_for_a_load(descent, loads)
            if number >= plain:
                problem.reweigh(descent, narrow=number >= free)
                descent.gained = math.inf if number in (plain, free) else descent.gained
        if number >= free:
            scores = [problem.score(descent) for descent in descents]
            descents = [
                each
                for each, score in zip(descents, scores, strict=True)
                if score - min(each.gained, score - min(scores)) * 0.8 <= min(scores) + _HOPELESS
            ]
        moving = [each for each in descents if each.gained > _CONVERGED]
        if not moving and number >= free:
            break
        if not moving:
            continue
        places = np.array([problem.next_place(each) for each in moving])
        for descent, place, outputs in zip(moving, places, problem.outputs(places), strict=True):
            problem.try_out(descent, place, outputs)
    best = min(descents, key=problem.score)
    axes = confidence * np.linalg.inv(problem.triangle(best)).T
    axes *= np.where(axes[:, PARTS["delay"]] < 0, -1, 1)  # never a negative delay
    levels = frame.start[1] + best.outputs[0]
    crossed = float(levels.min()), float(levels.max())
    surplus = Varying(frame, best.place[None]).surplus(frame.start[0] + data.actuator, levels)
    held = levels[1:][surplus[1:] * surplus[:-1] < 0]
    left = (data.sensor - best.outputs[0]) * data.measured
    complete = bool(np.linalg.norm(left) < _COMPLETE * np.linalg.norm(best.weighting(left)))
    return VaryingEstimate(frame, best.place, axes, crossed, held, best.doubts, complete)


def _decided() -> Floats:
    return np.concatenate([np.full(size, name in _WIDTHS) for name, size in SIZES.items()])


class _Problem:
    def __init__(self, data: Even, frame: Frame) -> None:
        self._data, self._frame, self._count = data, frame, float(data.measured.sum())
        self._low = np.full(COUNT, -np.inf)
        self._low[PARTS["delay"]], self._low[PARTS["leak"]] = 0.0, 1e-3

    def outputs(self, places: Floats) -> Floats:
        """(place, nudge, sample)."""
        data, frame = self._data, self._frame
        rows = (places[:, None] + _DIFFERENCE * np.eye(COUNT + 1, COUNT, k=-1)).reshape(-1, COUNT)
        plants, actuator = Varying(frame, rows), frame.start[0] + data.actuator
        run = VaryingRun(
            plants, np.arange(len(rows)), data.step, len(data), plants.start, np.full(len(rows), actuator[0])
        )
        sensor = np.array([run.sensor, *map(run.advance, actuator[:-1])]).T - frame.start[1]
        return np.asarray(sensor.reshape(len(places), COUNT + 1, -1))

    def weigh_for_a_load(self, descent: _Descent, loads: Sequence[SlowNoise]) -> None:
        """Takes the one with the most evidence, as it would be after one more step."""

        def score(load: SlowNoise) -> float:
            weighting = Weighting(self._data.measured, load=load)
            step = np.linalg.lstsq(*self._rows(replace(descent, weighting=weighting)))[0]
            output = descent.outputs[0] + step @ (descent.outputs[1:] - descent.outputs[0]) / _DIFFERENCE
            moved = descent.outputs + output - descent.outputs[0]
            return self.score(
                replace(descent, place=descent.place + step, outputs=moved, weighting=weighting)
            )

        descent.weighting = Weighting(self._data.measured, load=min(loads, key=score))

    def reweigh(self, descent: _Descent, *, narrow: bool) -> None:
        descent.weighting = descent.weighting.matching(self._data.sensor - descent.outputs[0])
        if not narrow:
            return
        left = np.sum(np.linalg.inv(self.triangle(descent)) ** 2, axis=1) / descent.doubts**2
        descent.doubts = descent.doubts.copy()
        for name, (least, _, most) in _WIDTHS.items():
            part, smooth = PARTS[name], np.array(_SMOOTH[: SIZES[name]])
            told = max(float(np.sum(1 - left[part])), 1e-6)
            width = math.sqrt(np.sum((descent.place[part] / smooth) ** 2) / told)
            # By halves at most, so that a curve which the descent has not found yet is not shut out.
            descent.doubts[part] = smooth * np.clip(max(width, descent.doubts[part][0] / 2), least, most)

    def triangle(self, descent: _Descent) -> Floats:
        """The root of the posterior's information."""
        return np.asarray(np.linalg.qr(self._rows(descent)[0], mode="r"))

    def score(self, descent: _Descent) -> float:
        """Twice the negative logarithm of the evidence, up to a constant."""
        narrowed = np.log(abs(self.triangle(descent).diagonal()) * descent.doubts).sum()
        load = descent.weighting.load
        colour = len(descent.weighting.memory) * math.log(self._count) + (load.charge if load else 0.0)
        return self._cost(descent, descent.place, descent.outputs[0]) + 2 * float(narrowed) + colour

    def next_place(self, descent: _Descent) -> Floats:
        rows, errors = self._rows(descent)
        push = rows.T @ errors
        free = ~((descent.place <= self._low) & (push < 0))
        curvature = rows[:, free].T @ rows[:, free]
        # Damped by the priors: a direction that the record pins down needs none, and a valley needs it all.
        step = np.zeros(COUNT)
        damping = np.diag(1e3 * descent.damping / first_doubts()[free] ** 2)
        step[free] = np.linalg.solve(curvature + damping, push[free])
        step /= max(1.0, float(abs(step / first_doubts()).max()) / _LONGEST_STEP)
        return np.asarray(np.maximum(descent.place + step, self._low))

    def try_out(self, descent: _Descent, place: Floats, outputs: Floats) -> None:
        before = self._cost(descent, descent.place, descent.outputs[0])
        gained = before - self._cost(descent, place, outputs[0]) if np.isfinite(outputs).all() else -math.inf
        if gained > 0:
            descent.place, descent.outputs, descent.gained = place, outputs, gained
            descent.damping /= 4
        else:
            descent.damping *= 10
            descent.gained = descent.gained if gained < -_CONVERGED else 0.0

    def _rows(self, descent: _Descent) -> tuple[Floats, Floats]:
        """The slopes and the errors in standard deviations, and below them those of the priors."""
        errors = descent.weighting(self._data.sensor - descent.outputs[0])
        noise = math.sqrt(errors @ errors / self._count) + TINY
        slopes = descent.weighting(descent.outputs[1:] - descent.outputs[0]) / (_DIFFERENCE * noise)
        return (
            np.vstack([slopes.T, np.diag(1 / descent.doubts)]),
            np.r_[errors / noise, (descent.origin - descent.place) / descent.doubts],
        )

    def _cost(self, descent: _Descent, place: Floats, output: Floats) -> float:
        errors, bold = (
            descent.weighting(self._data.sensor - output),
            (place - descent.origin) / descent.doubts,
        )
        return self._count * math.log(errors @ errors / self._count + TINY) + float(bold @ bold)
