"""`autotuner report`."""

from pathlib import Path
from typing import Annotated

import typer

from autotuner.cli import output
from autotuner.cli.past_run import RunArgument, past_run
from autotuner.cli.report_flag import check_report, write_report
from autotuner.core.errors import AutotunerError
from autotuner.report.shown import Shown
from autotuner.store.history import History


def register(app: typer.Typer) -> None:
    app.command()(report)


def report(
    named: RunArgument = None,
    path: Annotated[
        Path | None,
        typer.Option("--output", "--report", "-o", metavar="FILE", help="By default report-RUN.html."),
    ] = None,
    as_json: output.JsonFlag = False,
) -> None:
    """Write a past run as one HTML page, to file as a commissioning record."""
    with History() as history:
        run, result = past_run(history, named, with_gains=False)
        samples = history.samples(run.id)
    path = path or Path(f"report-{run.id}.html")
    check_report(path, named)
    if problem := write_report(path, result, run.settings, Shown(samples)):
        raise AutotunerError("write_failed", problem)
    if as_json:
        output.print_json({"run": run.id, "report": str(path)})
    else:
        output.say(str(path))
