"""`autotuner redesign`."""

from dataclasses import replace
from typing import Annotated, Any, cast

import typer
from pydantic import ValidationError

from autotuner.cli import output
from autotuner.cli.offline_flags import ControllerFlags, with_controller
from autotuner.cli.overrides import Overrides, with_overrides
from autotuner.cli.past_run import RunArgument, past_run
from autotuner.cli.report_flag import ReportFlag, check_report, write_report
from autotuner.cli.summary import finish
from autotuner.core.control.targets import TargetName
from autotuner.core.errors import UsageError
from autotuner.core.rigfile.controller import Controller
from autotuner.core.rigfile.goal import Goal
from autotuner.core.rigfile.spec import Spec
from autotuner.core.rigfile.tuning import Tuning
from autotuner.core.rigfile.validation import explain
from autotuner.core.section import Section
from autotuner.report.shown import Shown
from autotuner.store.database import StoreError
from autotuner.store.history import History


def register(app: typer.Typer) -> None:
    app.command()(redesign)


@with_controller
@with_overrides(without=("experiment", "max_time", "frequency"))
def redesign(
    overrides: Overrides,
    controller: ControllerFlags,
    named: RunArgument = None,
    small_steps: Annotated[
        bool, typer.Option("--small-steps", help="Drop the run's step_from or range.", rich_help_panel="Spec")
    ] = False,
    report: ReportFlag = None,
    as_json: output.JsonFlag = False,
) -> None:
    """Design for another spec or controller from a past run's record, without touching the plant."""
    from autotuner.design.price import advised
    from autotuner.design.redesign import redesign as designed

    check_report(report, named)
    with History() as history:
        run, earlier = past_run(history, named, with_gains=False)
        samples = history.samples(run.id)
    if earlier.model is None:
        raise UsageError("no_run", f"run {run.id} {earlier.outcome} before it had a record to design from")
    settings = _amended(run.settings, overrides, controller, small_steps=small_steps)
    goal = Goal.of(settings)
    result = advised(designed(earlier, samples, goal, Goal.of(run.settings)), goal)
    result = result.model_copy(
        update={"rig": run.rig, "plant_time": None, "record_of": earlier.record_of or run.id}
    )
    try:
        with History() as history:
            kept = replace(
                run, id=result.id, started=result.started, settings=settings, topic=None, found=None
            )
            history.finish(replace(kept, result=result))
            history.append({result.id: samples})
    except StoreError as error:
        output.warn(f"the history cannot be written, so these gains cannot be applied or exported: {error}")
    if problem := write_report(report, result, settings, Shown(samples)):
        output.warn(problem)
    finish(result, goal, as_json=as_json)


def _amended(
    settings: dict[str, Any], overrides: Overrides, controller: ControllerFlags, *, small_steps: bool
) -> dict[str, Any]:
    """The run's sections with the flags in them. A new move or range replaces the old one of either kind."""
    replaced = small_steps or overrides.spec.keys() & {"step_from", "range"}
    sample_time = {"sample_time": controller.sample_time} if controller.sample_time else {}
    law = Controller.model_validate(settings["controller"])
    if target := controller.keys.get("target"):
        law = law.as_target(cast(TargetName, target))
    changes: dict[str, tuple[type[Section], dict[str, object]]] = {
        "spec": (Spec, ({"step_from": None, "range": None} if replaced else {}) | overrides.spec),
        "tuning": (Tuning, overrides.tuning),
        "controller": (Controller, law.model_dump() | controller.keys | sample_time),
    }
    amended = dict(settings)
    for name, (model, keys) in changes.items():
        section = settings.get(name, {}) | keys
        try:
            amended[name] = model.model_validate(section).model_dump(mode="json")
        except ValidationError as error:
            raise UsageError("bad_call", explain(error, model, section)) from error
    if controller.actuator_span:
        if "driver" in settings:
            raise UsageError(
                "bad_call", "--actuator-span: this run has the actuator's limits from its rig file"
            )
        amended["actuator"] = {"min": 0, "max": controller.actuator_span}
    return amended
