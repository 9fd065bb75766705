"""Putting the page together."""

import json
import math
import re
from collections.abc import Iterator, Mapping
from importlib import resources
from importlib.metadata import version
from typing import Any

from jinja2 import Environment, StrictUndefined

from autotuner.core.control.model import Model
from autotuner.core.control.record import Record
from autotuner.core.results.result import Result
from autotuner.core.rigfile.goal import Goal
from autotuner.core.rigfile.secrets import without_secrets
from autotuner.design.price import has_a_price
from autotuner.report import frequency_plots, price_plot, time_plots
from autotuner.report.figure import BEFORE, FIRST, REFINED, Picture
from autotuner.report.time_plots import Loop
from autotuner.report.wording import mood
from autotuner.tuning.expectation import move_of
from autotuner.tuning.prediction import predict

_SECRET = re.compile("password|secret|token", re.IGNORECASE)  # in a plug-in's keys


def page(
    result: Result,
    verdict: str,
    settings: Mapping[str, Any],
    record: Record | None,
    fitted: tuple[float, float] = (0.0, math.inf),
) -> str:
    """`settings` are the rig's sections as plain data. The model is laid over the record between the `fitted` times."""
    units = {name: str(settings.get(name, {}).get("unit", "")) for name in ("sensor", "actuator")}
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["figure"] = lambda value, digits=4: "–" if value is None else f"{value:.{digits}g}"
    template = environment.from_string(resources.files(__package__).joinpath("page.html").read_text("utf-8"))
    return template.render(
        result=result,
        verdict=verdict[:1].upper() + verdict[1:],
        mood=mood(result),
        units=units,
        pictures=list(_pictures(result, Goal.of(settings) if result.model else None, record, fitted, units)),
        settings={
            name: list(_flat(keys))
            for name, keys in without_secrets(settings).items()
            if isinstance(keys, Mapping) and keys
        },
        version=version("autotuner"),
    )


def _pictures(
    result: Result,
    goal: Goal | None,
    record: Record | None,
    fitted: tuple[float, float],
    units: Mapping[str, str],
) -> Iterator[Picture]:
    model = result.model
    in_loop = model.delayed(goal.controller.timing.delay) if model and goal else None
    loops = list(_loops(result, in_loop)) if in_loop else []
    if goal and in_loop and loops:
        yield time_plots.steps(result, in_loop, move_of(result, goal.controller), loops, record, units)
    if goal and has_a_price(result) and (picture := price_plot.price(result, goal, units)):
        yield picture
    if record:
        yield time_plots.experiment(record, fitted, model, units)
    if model and result.point:
        yield frequency_plots.bode(result, model)
        if in_loop and loops and result.spec:
            yield frequency_plots.loop_charts(result, in_loop, loops)
    if result.iterations:
        yield time_plots.iterations(result)


def _loops(result: Result, model: Model) -> Iterator[Loop]:
    first = result.initial if result.initial != result.controller else None
    for name, pid, style in (
        ("refined PID" if first else "new PID", result.controller, REFINED),
        ("first PID", first, FIRST),
        ("PID found on the device", result.previous and result.previous.controller, BEFORE),
    ):
        if pid:
            yield Loop(name, pid, predict(model, pid, result.sample_time or 1.0).stable, style)


def _flat(keys: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    for key, value in keys.items():
        if _SECRET.search(key):
            yield key, "(withheld)"
        elif isinstance(value, Mapping) and value:
            yield (
                key,
                ", ".join(
                    f"{inner} {text}" if " " not in text else f"{inner} ({text})"
                    for inner, text in _flat(value)
                ),
            )
        elif value is not None and value not in ("", {}):
            yield key, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
