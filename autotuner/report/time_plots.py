"""The figures against time: the experiment, the steps, and the refinement's iterations."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from autotuner.core.control.model import Model
from autotuner.core.control.pid import Pid
from autotuner.core.control.record import Record
from autotuner.core.results.result import Result
from autotuner.estimation.replay import replay
from autotuner.report.curves import setpoint_step, spec_outline, step_duration, thinned
from autotuner.report.figure import FIRST, LIMIT, MEASURED, REFINED, Picture, drawing, labelled
from autotuner.tuning.move_loop import MoveLoop
from autotuner.tuning.prediction import step_responses


@dataclass(frozen=True)
class Loop:
    """A PID to show."""

    name: str
    pid: Pid
    stable: bool
    style: dict[str, Any]


def experiment(
    record: Record, times: tuple[float, float], model: Model | None, units: Mapping[str, str]
) -> Picture:
    """The model is laid over the record between those times."""
    picture = Picture(
        "The experiment",
        "Every sample of the run." + " The model's start and drift are fitted." * bool(model),
    )
    with drawing(picture, 2, 1, 4.0) as (above, below):
        above.plot(*thinned(record.time, record.sensor), label="measured", **MEASURED)
        fitted = record.between(*times)
        if model and len(fitted) > 30 and np.isfinite(fitted.sensor + fitted.actuator).all():
            (line,) = above.plot(*thinned(fitted.time, replay(fitted, model)), label="model", **REFINED)
            line.set_linewidth(1.1)
        above.set_ylabel(labelled("sensor", units["sensor"]))
        above.legend(ncols=2, loc="lower right", bbox_to_anchor=(1, 0.97))
        below.plot(
            *thinned(record.time, record.actuator), drawstyle="steps-post", color="#39424e", linewidth=0.6
        )
        below.set(ylabel=labelled("actuator", units["actuator"]), xlabel="time (s)")
    return picture


def steps(
    result: Result,
    model: Model,
    move: MoveLoop | None,
    loops: list[Loop],
    record: Record | None,
    units: Mapping[str, str],
) -> Picture:
    unstable = "".join(f" With the {loop.name} the loop is unstable." for loop in loops if not loop.stable)
    picture = Picture("Steps", "The dotted lines are the spec. A load enters at the actuator." + unstable)
    spec, sample_time = result.spec, result.sample_time or 1.0
    asked = (spec.settling_time if spec else None) or result.achievable_settling_time
    reached = result.predicted.settling_time if result.predicted else None
    duration = step_duration(asked, reached, sample_time)
    with drawing(picture, 1, 2, 3.1) as (left, right):
        if result.verified and record:
            start, size = result.verified.start, result.verified.step
            before, after = (
                record.between(start - duration / 6, start),
                record.between(start, start + duration),
            )
            if len(before):
                rested = move.end - size if move else before.sensor.mean()
                left.plot(
                    *thinned(after.time - start, (after.sensor - rested) / size),
                    label="measured",
                    **MEASURED,
                )
        for loop in reversed([loop for loop in loops if loop.stable]):
            answer = step_responses(model, loop.pid, sample_time, duration)
            time, share = setpoint_step(model, loop.pid, sample_time, duration, move)
            left.plot(*thinned(time, share), label=loop.name, **loop.style)
            right.plot(*thinned(answer.time, answer.load), **loop.style)
        for line in spec_outline(spec, asked, duration) if spec else ():
            left.plot(*line, **LIMIT)
        left.set(
            title="the move, with saturation" if move else "set-point step",
            xlabel="time (s)",
            ylabel="share of the step",
        )
        per = "/".join(units[name] for name in ("sensor", "actuator")) if all(units.values()) else ""
        right.set(title="load step", xlabel="time (s)", ylabel=labelled("sensor per unit load", per))
        if left.get_legend_handles_labels()[0]:
            left.legend(loc="lower right")
    return picture


def iterations(result: Result) -> Picture:
    onward = " Refinement to the spec goes on from the last." if result.refine == "spec" else ""
    picture = Picture("Gauss-Newton iterations", "The margins, from a stabilising start." + onward)
    with drawing(picture, 1, 2, 2.2) as (left, right):
        left.plot([one.modulus_margin for one in result.iterations], marker=".", label="Mm", **REFINED)
        left.plot([one.complementary_margin for one in result.iterations], marker=".", label="Mc", **FIRST)
        left.legend()
        right.semilogy([max(one.cost, 1e-12) for one in result.iterations], marker=".", **REFINED)
        for axes, name in ((left, "margin"), (right, "cost")):
            axes.set(xlabel="iteration", ylabel=name)
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return picture
