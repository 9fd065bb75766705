"""`autotuner apply`."""

import asyncio
from contextlib import closing, suppress
from typing import Annotated

import typer

from autotuner.cli import output
from autotuner.cli.overrides import RigArgument
from autotuner.cli.past_run import past_run
from autotuner.cli.progress import ProgressLine
from autotuner.cli.signals import run_until_stopped
from autotuner.cli.unblocked import unblocked_stderr
from autotuner.core.results.result import Result
from autotuner.core.rigfile.loading import load_rig
from autotuner.report.wording import gains
from autotuner.store.database import StoreError
from autotuner.store.history import History


def register(app: typer.Typer) -> None:
    app.command()(apply)


def apply(
    source: RigArgument,
    run: Annotated[
        str | None, typer.Option(metavar="ID", help="By default the rig's newest run with gains.")
    ] = None,
    force: output.ForceFlag = False,
    as_json: output.JsonFlag = False,
) -> None:
    """Write an earlier run's gains to the device, after saving those that it has."""
    from autotuner.gains import installation
    from autotuner.safety.recovery import recovered

    rig = load_rig(source)
    installation.check_has_gains(rig)
    with History() as history:
        stored, wanted = past_run(
            history, run or history.latest(rig.name, with_gains=True).id, with_gains=True
        )

    progress = ProgressLine(rig.name)

    async def work(stop: asyncio.Event) -> Result:  # a signal ends only the wait for rest
        async with recovered(rig, progress):
            return await installation.apply(rig, wanted, stored, force=force, observer=progress, abort=stop)

    with unblocked_stderr(), closing(progress):
        applied = run_until_stopped(work)
    with suppress(StoreError), History() as history:
        history.revise(applied)
    if as_json:
        output.print_json(applied)
    elif applied.controller:
        output.say(
            f"{rig.name}: applied {gains(applied.controller)} of run {applied.id}; `autotuner rollback` undoes it"
        )
