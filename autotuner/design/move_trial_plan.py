"""The numbers of a trial of the real move: how far back the plant can be taken in time, and what the move showed."""

from dataclasses import dataclass

import numpy as np

from autotuner.core.control.model import Floats
from autotuner.core.control.record import Record
from autotuner.core.results.result import Result
from autotuner.core.rigfile.controller import Controller
from autotuner.estimation.step_figures import StepFigures, step_figures
from autotuner.tuning.expectation import move_of
from autotuner.tuning.move_loop import VERDICT_STEPS, MoveLoop

NEAR_START = 0.03
"""Of the move: from so near its start, it counts as the whole."""
_WATCHED = 2.0  # settling times
_WINDOW = 1 / 16  # settling times, over which noise is averaged: most of a move is its ramp


@dataclass(frozen=True, eq=False)
class MovePlan:
    settling_time: float
    """As asked, or as expected if that is longer."""
    way_back: float
    """Seconds to the start with the actuator at its other limit; infinite if that is longer than was looked."""
    resting: float
    """The actuator at rest at the start."""
    highest: float
    """The sensor's furthest value, as a share of the move."""
    time: Floats
    expected: Floats

    @property
    def duration(self) -> float:
        return _WATCHED * self.settling_time


def plan_move(result: Result, controller: Controller, longest: float) -> MovePlan:
    """`longest` is in settling times, for the way back."""
    loop, spec, pid = move_of(result, controller), result.spec, result.controller
    assert loop
    assert pid
    assert result.varying
    assert spec
    assert spec.step_from is not None
    responses = loop.response(pid)
    settling_time = max(
        spec.settling_time or 0.0, min(float(responses.settling_time()[0]), loop.time[-1] / 2)
    )
    estimate = result.varying.estimate()
    back = MoveLoop(estimate, controller, (spec.step_from, loop.end), longest * settling_time, VERDICT_STEPS)
    resting = float(estimate.plants().holding(spec.step_from)[0])
    highest = float(responses.high.max())
    return MovePlan(
        settling_time, back.way_back(NEAR_START), resting, highest, loop.time, responses.likeliest[0]
    )


def measure_move(
    plan: MovePlan, record: Record, start: float, level: float, noise: float, *, whole: bool
) -> StepFigures:
    """As shares of the move from `start`. Only the `whole` move has an expected course."""
    time, window = (
        record.time - record.time[0],
        max(1, round(_WINDOW * plan.settling_time / record.sample_time)),
    )
    response = (record.sensor - start) / (level - start)
    expected = (
        np.interp(time, plan.time, plan.expected) if whole else np.minimum(np.maximum.accumulate(response), 1)
    )
    return step_figures(time, response, expected, noise / abs(level - start), window)
