"""The price of the spec: settling time against load rejection."""

from collections.abc import Mapping

from autotuner.core.results.result import Result
from autotuner.core.rigfile.goal import Goal
from autotuner.design.price import trade_off
from autotuner.report.figure import LIMIT, REFINED, Picture, drawing, labelled


def price(result: Result, goal: Goal, units: Mapping[str, str]) -> Picture | None:
    """None if no PID keeps the rest of the spec."""
    assert result.controller
    if not (curve := trade_off(result, goal)):
        return None
    picture = Picture(
        "The price of the spec",
        "The most that each settling time allows on the best model, within the rest of the spec. After a load step "
        "the error's integral is the step over the integral gain. The chosen gains also allow for the uncertainty.",
    )
    with drawing(picture, 1, 1, 2.5) as (axes,):
        axes.plot(*zip(*curve, strict=True), marker=".", label="best that can be had", **REFINED)
        if time := result.achievable_settling_time or goal.spec.settling_time:
            axes.plot(time, abs(result.controller.ki), "o", color="#1d232b", label="chosen")
        if goal.spec.settling_time:
            axes.axvline(goal.spec.settling_time, label="asked", **LIMIT)
        per = f"{units['actuator']} per {units['sensor']}·s" if all(units.values()) else ""
        axes.set(
            xlabel="settling time (s)", ylabel=labelled("integral gain", per), xlim=(0, None), ylim=(0, None)
        )
        axes.legend(loc="lower right")
    return picture
