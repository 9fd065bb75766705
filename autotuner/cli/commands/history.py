"""`autotuner history`."""

from pathlib import Path
from typing import Annotated

import typer

from autotuner.cli import output
from autotuner.cli.summary import summary
from autotuner.cli.trace import TraceFile
from autotuner.core.errors import AutotunerError, UsageError
from autotuner.report.wording import gist
from autotuner.store.history import History
from autotuner.store.run import StoredRun


def register(app: typer.Typer) -> None:
    app.command()(history)


def history(
    run_id: Annotated[str | None, typer.Argument(metavar="RUN", help="A run's id, or its start.")] = None,
    rig: Annotated[str | None, typer.Option(metavar="NAME", help="List only this rig's runs.")] = None,
    limit: Annotated[int, typer.Option(min=1, max=10**9, help="Most runs to list.")] = 20,
    trace: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the run's samples as CSV.")
    ] = None,
    as_json: output.JsonFlag = False,
) -> None:
    """List past runs, newest first, or show one."""
    with History() as stored:
        if run_id is None:
            if trace:
                raise UsageError("bad_call", "--trace needs the id of a run")
            _list(stored.runs(rig, limit), as_json)
            return
        run = stored.run(run_id)
        if trace:
            with TraceFile(trace) as file:
                for sample in stored.samples(run.id):
                    file.sampled(sample)
            if file.problem:
                raise AutotunerError("write_failed", file.problem)
    if as_json:
        output.print_json(_entry(run) | {"settings": run.settings})
    elif run.result:
        units = (run.settings.get(name, {}).get("unit", "") for name in ("actuator", "sensor"))
        output.say(summary(run.result, *units))
    else:
        output.say(f"{run.rig}: run {run.id} is {gist(None)}")


def _list(runs: list[StoredRun], as_json: bool) -> None:
    if as_json:
        output.print_json({"runs": [_entry(run) for run in runs]})
        return
    rows = [
        (run.id, f"{run.started.astimezone():%Y-%m-%d %H:%M:%S}", run.rig or "", gist(run.result))
        for run in runs
    ]
    output.say(output.table([("RUN", "STARTED", "RIG", "OUTCOME"), *rows]) if rows else "no runs")


def _entry(run: StoredRun) -> dict[str, object]:
    return (
        dict(run.result)
        if run.result
        else {"id": run.id, "rig": run.rig, "started": run.started, "outcome": None}
    )
