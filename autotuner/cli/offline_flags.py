"""What `fit` and `design` share: they have no rig file, so flags stand for its sections."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import typer
from pydantic import ValidationError

from autotuner.cli.flag_groups import flag_group
from autotuner.cli.overrides import Overrides
from autotuner.core.control.record import Sample
from autotuner.core.control.targets import TargetName
from autotuner.core.errors import UsageError
from autotuner.core.results.result import Result
from autotuner.core.rigfile.controller import Controller
from autotuner.core.rigfile.goal import Goal
from autotuner.core.rigfile.spec import Spec
from autotuner.core.rigfile.tuning import Tuning
from autotuner.core.rigfile.validation import explain
from autotuner.core.section import seconds
from autotuner.logs.hints import DateOrder, Decimal, Hints, TimeUnit
from autotuner.store.database import StoreError
from autotuner.store.history import History


def _flag(kind: Any, name: str, text: str, panel: str) -> object:
    return Annotated[kind | None, typer.Option(name, help=text, rich_help_panel=panel)]


_CONTROLLER = {
    "sample_time": _flag(str, "--sample-time", "The controller's period, by default.", "Controller"),
    "period": _flag(str, "--period", "Its own, where that is neither this nor its target's.", "Controller"),
    "structure": _flag(Literal["pid", "pi"], "--structure", "By default pid.", "Controller"),
    "setpoint_weight": _flag(bool, "--setpoint-weight", "It has a weight b on the set-point.", "Controller"),
    "derivative_on": _flag(
        Literal["measurement", "error"], "--derivative-on", "By default measurement.", "Controller"
    ),
    "derivative_filter": _flag(
        float, "--derivative-filter", "n; by default 10, and 0 for none.", "Controller"
    ),
    "target": _flag(TargetName, "--target", "The product that will run the gains.", "Controller"),
    "actuator_span": _flag(
        float, "--actuator-span", "The actuator's range, for the limit on its noise.", "Controller"
    ),
}
_FILE = {
    "encoding": _flag(str, "--encoding", "Such as cp1251.", "File"),
    "separator": _flag(str, "--separator", "One character, tab or space.", "File"),
    "decimal": _flag(Decimal, "--decimal", "The decimal mark.", "File"),
    "sheet": _flag(str, "--sheet", "Of a workbook; by default the longest.", "File"),
}
_TIME = {
    "dates": _flag(DateOrder, "--dates", "How to read 01/02/2024.", "File"),
    "time_unit": _flag(TimeUnit, "--time-unit", "Of a time column of numbers.", "File"),
}


def time_flag(name: str, text: str | None) -> float | None:
    try:
        return None if text is None else seconds(text)
    except ValueError as error:
        raise UsageError("bad_call", f"{name}: {error}") from error


@dataclass(frozen=True)
class ControllerFlags:
    keys: dict[str, object]
    sample_time: float | None
    actuator_span: float | None

    def goal(self, overrides: Overrides, sample_time: float, actuator_span: float) -> Goal:
        """The last two are for where their flags were not given."""
        keys = self.keys | {"sample_time": self.sample_time or sample_time}
        try:
            controller = Controller.model_validate(keys)
        except ValidationError as error:
            raise UsageError("bad_call", explain(error, Controller, keys)) from error
        spec, tuning = Spec.model_validate(overrides.spec), Tuning.model_validate(overrides.tuning)
        return Goal(
            spec, controller, tuning, self.actuator_span or actuator_span, controller.target == "series"
        )

    def settings(self, goal: Goal, **sections: object) -> dict[str, Any]:
        """As a rig's, for the history and the report."""
        known = {
            name: getattr(goal, name).model_dump(mode="json") for name in ("spec", "controller", "tuning")
        }
        span = {"actuator": {"min": 0, "max": self.actuator_span}} if self.actuator_span else {}
        guess = (
            {"guessed": {"actuator_span": goal.actuator_span}}
            if not span and goal.actuator_span < math.inf
            else {}
        )
        return sections | known | span | guess


def _gather(
    sample_time: str | None = None, actuator_span: float | None = None, **keys: object
) -> ControllerFlags:
    period = time_flag("--sample-time", sample_time)
    for name, value in (("--sample-time", period), ("--actuator-span", actuator_span)):
        if value is not None and not 0 < value < float("inf"):
            raise UsageError("bad_call", f"{name} must be above 0, not {value:g}")
    return ControllerFlags(keys, period, actuator_span)


def remember(result: Result, settings: dict[str, Any], samples: Sequence[Sample] = ()) -> None:
    """For `export` and `report`. The result is printed whether or not the history can be written."""
    with suppress(StoreError), History() as history:
        history.add(result, settings, samples)


with_controller = flag_group("controller", _CONTROLLER, _gather)
with_table_hints = flag_group("hints", _FILE, Hints)
with_log_hints = flag_group("hints", _FILE | _TIME, Hints)
