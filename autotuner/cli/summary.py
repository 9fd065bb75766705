"""A result on the terminal, and its exit status."""

from typing import NoReturn

import typer

from autotuner.cli import output
from autotuner.core.results.result import Result
from autotuner.core.rigfile.goal import Goal
from autotuner.report.wording import evidence_rows, gain_rows, mood, verdict


def finish(result: Result, goal: Goal | None = None, *, as_json: bool) -> NoReturn:
    """Prints the result and ends the command with its exit status."""
    show(result, goal, as_json=as_json)
    raise typer.Exit(exit_status(result))


def show(result: Result, goal: Goal | None, *, as_json: bool) -> None:
    if as_json:
        output.print_json(result)
        if result.error:
            output.note(f"error: {result.error.message}")
    elif goal:
        output.say(summary(result, goal.actuator_unit, goal.sensor_unit))
    else:
        output.say(summary(result))


def exit_status(result: Result) -> int:
    if result.outcome != "done" or result.error:
        return output.FAILED
    return output.SPEC_MISSED if mood(result) == "bad" else output.DONE


def summary(result: Result, actuator_unit: str = "", sensor_unit: str = "") -> str:
    """The verdict, then the gains, then what they rest on."""
    heading = f"{result.rig}: {verdict(result)}" if result.rig else verdict(result)
    rows = [
        *gain_rows(result, actuator_unit, sensor_unit),
        *evidence_rows(result, actuator_unit, sensor_unit),
    ]
    body = output.table([(f"  {label}", text) for label, text in rows])
    found = (f"found {finding.code}: {finding.message}" for finding in result.findings)
    return "\n".join(
        [heading, "", body, *found, *(f"warning: {warning}" for warning in result.other_warnings)]
    )
