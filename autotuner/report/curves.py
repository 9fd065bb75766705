"""The curves that the report and the live page both draw."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from autotuner.core.control.model import Floats, Model, Point
from autotuner.core.control.pid import Pid
from autotuner.core.rigfile.spec import SETTLING_BAND, Spec
from autotuner.tuning.move_loop import MoveLoop
from autotuner.tuning.prediction import step_responses

_MOST_POINTS = 1500


@dataclass(frozen=True, eq=False)
class Bode:
    """A model's answer, which is NaN if there is none, and the tones that were measured."""

    frequency: Floats
    magnitude: Floats
    phase: Floats
    clear: list[Point]
    """The tones that stand out of the noise."""
    angles: Floats
    """Their phases, on the model's turn."""
    phase_range: tuple[float, float]
    """Without the endless fall of a dead time."""

    @classmethod
    def of(cls, tones: Sequence[Point], marks: Sequence[float], model: Model | None) -> Self:
        """`marks` are frequencies that must show."""
        frequency = np.geomspace(min(marks) / 5, max(*marks, 20 * min(marks)) * 1.2, 800)
        response = model.response(frequency) if model else np.full(len(frequency), np.nan)
        phase = np.degrees(np.unwrap(np.angle(response)))
        guide = np.nan_to_num(phase)
        clear = [tone for tone in tones if tone.magnitude > 2 * tone.magnitude_error]
        near = np.interp([tone.frequency for tone in clear], frequency, guide)
        angles = near + (np.array([tone.phase_deg for tone in clear]) - near + 180) % 360 - 180
        lowest = max(min([guide.min(), *angles]), min([*angles, guide[0] - 270]) - 90)
        shown = float(lowest - 15), float(max([guide.max(), *angles]) + 15)
        return cls(frequency, abs(response), phase, clear, angles, shown)


def step_duration(asked: float | None, reached: float | None, sample_time: float) -> float:
    """How much of a step to show, given the settling times that were asked and that are predicted."""
    return 2 * max(asked or 0, min(reached or 0, 5 * (asked or np.inf)), 25 * sample_time)


def setpoint_step(
    model: Model, pid: Pid, sample_time: float, duration: float, move: MoveLoop | None
) -> tuple[Floats, Floats]:
    """Times, and shares of the step: of the move if there is one."""
    if move:
        shown = move.time <= duration
        return move.time[shown], move.response(pid).likeliest[0, shown]
    answer = step_responses(model, pid, sample_time, duration)
    return answer.time, answer.setpoint


def spec_outline(spec: Spec, asked: float | None, duration: float) -> list[tuple[list[float], list[float]]]:
    """The lines that a step must stay below and above, each as times and shares of the step."""
    top = 1 + spec.overshoot_limit / 100
    edge, high, low = asked or duration, min(top, 1 + SETTLING_BAND), 1 - SETTLING_BAND
    return [([0, edge, edge, duration], [top, top, high, high]), ([edge, edge, duration], [0, low, low])]


def thinned(time: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The lowest and the highest of each stretch, so that a long trace keeps its peaks."""
    if len(time) <= 2 * _MOST_POINTS:
        return time, values
    edges = np.linspace(0, len(time), _MOST_POINTS, endpoint=False).astype(int)
    extremes = np.column_stack([np.fmin.reduceat(values, edges), np.fmax.reduceat(values, edges)])
    return np.repeat(time[edges], 2), extremes.ravel()
