"""`autotuner check`."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Annotated

import typer

from autotuner.checkup.examination import Checkup, examine
from autotuner.cli import output
from autotuner.cli.overrides import RigArgument
from autotuner.core.errors import UsageError
from autotuner.core.rigfile.assembly import driver_of
from autotuner.core.rigfile.loading import load_rig
from autotuner.core.rigfile.rig import Rig
from autotuner.core.section import seconds
from autotuner.core.system import event_loop
from autotuner.runtime import virtual_time

_LONGEST = 3600


def register(app: typer.Typer) -> None:
    app.command()(check)


def check(
    source: RigArgument,
    duration: Annotated[str, typer.Option(metavar="TIME", help="How long to watch the sensor.")] = "3 s",
    as_json: output.JsonFlag = False,
) -> None:
    """Look at a rig's device without writing to it, and name the likely cause of any nonsense."""
    rig = load_rig(source)
    driver = driver_of(rig)
    run = virtual_time.run if driver.virtual_time else event_loop.run
    checkup = run(examine(rig, driver, _seconds(duration)))
    if as_json:
        first = checkup.problems[0] if checkup.problems else None
        error = first and {"code": first.code, "message": first.message}
        outcome = "failed" if first else "done"
        output.print_json({"format": 1, "outcome": outcome, "error": error} | asdict(checkup))
    else:
        output.say("\n".join(_lines(checkup, rig)))
    raise typer.Exit(output.FAILED if checkup.problems else output.DONE)


def _seconds(text: str) -> float:
    try:
        duration = seconds(text)
    except ValueError as error:
        raise UsageError("bad_call", f"--duration: {error}") from error
    if not 0 < duration <= _LONGEST:
        raise UsageError("bad_call", f"--duration: must be above 0 and at most 1 h, not {text}")
    return duration


def _lines(checkup: Checkup, rig: Rig) -> Iterator[str]:
    yield f"{rig.name}: {'NOT ready' if checkup.problems else 'ready'} to tune; nothing was written"
    if rows := [(f"  {label}", text) for label, text in (*_values(checkup, rig), *_figures(checkup, rig))]:
        yield f"\n{output.table(rows)}"
    for problem in checkup.problems:
        yield f"\nproblem: {problem.message}"
        yield from (f"  {'or' if at else 'likely'} {cause}" for at, cause in enumerate(problem.causes))
    if checkup.warnings:
        yield ""
        yield from (f"warning: {warning}" for warning in checkup.warnings)


def _values(checkup: Checkup, rig: Rig) -> Iterator[tuple[str, str]]:
    if not (values := checkup.values):
        return
    yield "Sensor", rig.sensor.show(values.sensor)
    yield "Actuator", "not told" if values.actuator is None else rig.actuator.show(values.actuator)
    if values.manual is not None:
        yield "Mode", "manual" if values.manual else "automatic"
    if values.setpoint is not None:
        yield "Set-point", rig.sensor.show(values.setpoint)
    for name, value in values.signals.items():
        yield name, f"{value:.6g} {rig.interlocks[name].unit if name in rig.interlocks else ''}"


def _figures(checkup: Checkup, rig: Rig) -> Iterator[tuple[str, str]]:
    if sensor := checkup.sensor:
        yield "Noise", f"{rig.sensor.show(float(f'{sensor.noise:.2g}'))} rms"
        yield (
            "Resolution",
            f"{rig.sensor.show(sensor.resolution)} or finer" if sensor.resolution else "not seen",
        )
    if (link := checkup.link) and link.fastest_sample_rate:
        slowest = f"slowest of {link.readings}: {1e3 * link.slowest_round_trip:.4g} ms"
        yield "Round trip", f"{1e3 * link.round_trip:.4g} ms for a reading ({slowest})"
        wanted = f"the rig samples at {1 / rig.controller.sample_time:.4g} Hz"
        yield "Fastest rate", f"about {float(f'{link.fastest_sample_rate:.2g}'):g} Hz; {wanted}"
    elif link:
        yield "Round trip", "none: the plant runs in virtual time, at any sample rate"
