"""What is wrong with a rig, in words for its owner, with what to do about it."""

from collections.abc import Iterable

from autotuner.core.results.result import Finding, Result
from autotuner.core.rigfile.goal import Goal
from autotuner.estimation.flaw import Flaw

_BEHIND = "The gains are for the plant behind it, and the spec is not promised"
_MESSAGES = {
    "stiction": "the actuator sticks until it is asked to move by {actuator}, and the loop will hunt about its "
    f"set-point: service the valve or fit a positioner. {_BEHIND}",
    "backlash": "the actuator has {actuator} of play, which makes small steps slow and lets the loop wander: "
    f"tighten the linkage or fit a positioner. {_BEHIND}",
    "deadzone": "the actuator does nothing within {actuator} on each side of its operating point, so small errors "
    f"linger: trim that out, or let the controller jump across it. {_BEHIND}",
    "slew": "the actuator moves at most {actuator} a second, so steps that ask for more will overshoot or settle "
    f"late: give that as actuator.max_rate, and ramp the set-point. {_BEHIND}",
    "relay_cycle": "the actuator takes a new value only every {seconds}, as a relay does, and half of that is dead "
    "time: the gains allow for it, and a shorter cycle would allow stronger ones",
    "outliers": "{detail:.0f} of the readings were off by about {sensor}, and were left out: look at the sensor's "
    "wiring and shielding, or take a median of three ahead of the PID, whose derivative will kick at each",
    "dropouts": "{size:.0f} of the readings were no number or far out of range, and were passed over: look at the "
    "sensor's connection, and make sure that the controller passes over them too",
    "hum": "the sensor carries a steady sine of {sensor} with a period of {detail:.3g} s, such as the mains seen "
    "through the sampling: the fit allows for it, but the PID will pass it on, so shield or filter the sensor",
    "slow_refresh": "the sensor has a new value only every {seconds}, and half of that is dead time: the gains allow "
    "for it, and a quicker sensor would allow stronger ones",
    "load_change": "a load seems to have changed {detail:.3g} s into the run, by as much as {actuator} of the "
    "actuator; the fit allows for it",
    "nonlinear": "the plant is nonlinear at this amplitude: {detail:.0f} % of its answer is distortion, so the gains "
    "hold near this operating point only",
}
_SPOILING = ("stiction", "backlash", "deadzone", "slew")
OF_THE_ACTUATOR = (*_SPOILING, "relay_cycle")


def finding(flaw: Flaw, goal: Goal) -> Finding:
    units = {"actuator": goal.actuator_unit, "sensor": goal.sensor_unit, "seconds": "s"}
    sizes = {name: f"{flaw.size:.3g} {unit}".strip() for name, unit in units.items()}
    message = _MESSAGES[flaw.code].format(size=flaw.size, detail=flaw.detail, **sizes)
    return Finding(code=flaw.code, message=message, size=flaw.size)


def with_flaws(result: Result, flaws: Iterable[Flaw], goal: Goal) -> Result:
    """A worn actuator spoils the steps that the spec is about, however good the gains."""
    result = result.with_findings(*(finding(flaw, goal) for flaw in flaws))
    return result.model_copy(update={"meets_spec": False}) if is_spoilt(result) else result


def is_spoilt(result: Result) -> bool:
    return any(each.code in _SPOILING for each in result.findings)
