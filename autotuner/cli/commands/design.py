"""`autotuner design`."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

from autotuner.cli import output
from autotuner.cli.offline_flags import (
    ControllerFlags,
    remember,
    time_flag,
    with_controller,
    with_table_hints,
)
from autotuner.cli.overrides import Overrides, with_overrides
from autotuner.cli.report_flag import ReportFlag, check_report, write_report
from autotuner.cli.summary import exit_status, summary
from autotuner.core.control.estimate import Estimate
from autotuner.core.control.model import Model
from autotuner.core.errors import UsageError
from autotuner.core.rigfile.spec import Spec
from autotuner.logs.hints import Hints
from autotuner.logs.response_table import FrequencyUnit, Layout, read_response

if TYPE_CHECKING:
    from autotuner.design.comparison import Alternative

_HIGHEST_ORDER = 20


def register(app: typer.Typer) -> None:
    app.command()(design)


@with_table_hints
@with_controller
@with_overrides(without=("experiment", "max_time", "step_from", "range"))
def design(
    overrides: Overrides,
    controller: ControllerFlags,
    hints: Hints,
    num: Annotated[
        str | None, typer.Option(metavar="LIST", help="The numerator, highest power first.")
    ] = None,
    den: Annotated[
        str | None, typer.Option(metavar="LIST", help='The denominator, such as "324 36 1".')
    ] = None,
    delay: Annotated[str | None, typer.Option(metavar="TIME", help="The dead time.")] = None,
    table: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A frequency response, in place of those.")
    ] = None,
    frequency_unit: Annotated[
        FrequencyUnit | None, typer.Option(help="If the table's header does not say.")
    ] = None,
    layout: Annotated[
        Layout | None, typer.Option(help="The table's second and third columns, likewise.")
    ] = None,
    noise: Annotated[float, typer.Option(min=0, help="The sensor's rms noise; needs --actuator-span.")] = 0.0,
    report: ReportFlag = None,
    as_json: output.JsonFlag = False,
) -> None:
    """Tune from a transfer function or a frequency-response table, and compare the methods."""
    from autotuner.design import comparison
    from autotuner.design.price import advised
    from autotuner.estimation.point_fit import fit_points

    if (table is None) == (den is None) or (table and (num or delay)):
        raise UsageError("bad_call", "give --num and --den (and --delay), or else --table")
    if not math.isfinite(noise) or (noise and not controller.actuator_span):
        raise UsageError("bad_call", "--noise must be finite, and needs --actuator-span")
    check_report(report, table)
    response = read_response(table, hints, frequency_unit, layout) if table else None
    points = response.points if response else ()
    if response:
        output.note(f"read {table}: {'; '.join(response.notes)}")
        estimate = fit_points(points, controller.sample_time or 0.0)
    else:
        estimate = Estimate.exact(_model(num or "1", den or "", time_flag("--delay", delay) or 0.0))
    estimate = replace(estimate, noise=noise)
    usual = comparison.usual_sample_time(estimate.model, Spec.model_validate(overrides.spec))
    goal = controller.goal(overrides, usual, math.inf)
    result = advised(comparison.design(estimate, goal, points), goal)
    result = result.model_copy(update={"warnings": (response.guesses if response else ()) + result.warnings})
    alternatives = comparison.compare(estimate, goal, points)
    remember(result, settings := controller.settings(goal))
    if problem := write_report(report, result, settings, None):
        output.warn(problem)
    if as_json:
        output.print_json(dict(result) | {"comparison": alternatives})
    else:
        heading = (
            "METHOD",
            "KP",
            "TI s",
            "TD s",
            "B",
            "OVERSHOOT %",
            "SETTLING s",
            "MS",
            "LOAD IAE",
            "NOISE GAIN",
            "SPEC",
        )
        output.say(f"{summary(result)}\n\n{output.table([heading, *map(_row, alternatives)])}")
    raise typer.Exit(exit_status(result))


def _model(num: str, den: str, delay: float) -> Model:
    top, bottom = _polynomial("--num", num), _polynomial("--den", den)
    while top[-1] == bottom[-1] == 0:
        top, bottom = top[:-1], bottom[:-1]
    if len(top) > len(bottom):
        raise UsageError(
            "bad_call", "--num is of higher order than --den: no plant has more zeros than poles"
        )
    if top[-1] == 0:
        raise UsageError(
            "bad_call", "--num ends in 0: a plant without static gain cannot be held at a set-point"
        )
    if not 0 <= delay < math.inf:
        raise UsageError("bad_call", f"--delay must not be negative, not {delay:g}")
    return Model(top, bottom, delay)


def _polynomial(flag: str, text: str) -> tuple[float, ...]:
    try:
        values = np.trim_zeros(np.array([float(word) for word in re.findall(r"[^\s,;\[\]]+", text)]), "f")
    except ValueError:
        values = np.zeros(0)
    if not 0 < len(values) <= _HIGHEST_ORDER + 1 or not np.isfinite(values).all():
        raise UsageError(
            "bad_call", f'{flag}: give up to {_HIGHEST_ORDER + 1} numbers, not all 0, such as "324 36 1"'
        )
    return tuple(values.tolist())


def _row(one: "Alternative") -> tuple[str, ...]:
    name = one.method if one.refine == "none" else f"refined to {one.refine}"
    pid, predicted = one.controller, one.predicted
    if pid is None or predicted is None:
        return (name, *["-"] * 9, "unstable" if predicted else "unknown")
    figures = [pid.kp, pid.ti, pid.td, pid.b, round(predicted.overshoot or 0, 1), predicted.settling_time]
    figures += [predicted.ms, predicted.load_iae, predicted.noise_gain]
    return (
        name,
        *("-" if value is None else f"{value:.4g}" for value in figures),
        "met" if one.meets_spec else "missed",
    )
