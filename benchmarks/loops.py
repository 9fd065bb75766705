"""Closed loops on simulated physics: the three rigs as tuned, and the switched PIs on the H∞ paper's Example II.

python -m benchmarks.loops
"""

import asyncio
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from autotuner import Model, Pid, RunningPid, SwitchedPi, load_rig, switched_gains
from autotuner.cli.output import table
from autotuner.core.control.schedule import scheduled
from autotuner.run.job import Job
from autotuner.run.tune import carry_out
from autotuner.tuning.move_loop import VERDICT_STEPS, MoveLoop
from sim_plants.linear import Linear
from sim_plants.mass_spring_damper import MassSpringDamper
from sim_plants.plant import Plant
from sim_plants.thermal_delay import ThermalDelay
from sim_plants.water_tanks import WaterTanks

# The physics, a small and a large step in the sensor's unit, and a load in the plant's own.
RIGS = {
    "water-tanks": (WaterTanks, 0.2, 5.0, 0.1),
    "mass-spring-damper": (MassSpringDamper, 0.001, 0.015, 2.0),
    "thermal-delay": (ThermalDelay, 0.05, 3.0, -1.0),
}


def errors(
    plant: Plant, make: Callable, step: float, duration: float, size: float, load: float, limits: tuple
) -> np.ndarray:
    level = plant.output
    controller, seen = make(actuator=plant.rest_actuator, sensor=level, setpoint=level), []
    for _ in range(round(duration / step)):
        seen.append(plant.output - level - size)
        plant.advance(step, controller.update(level + size, plant.output, *limits), load)
    return np.array(seen)


def settled(error: np.ndarray, band: float, step: float) -> float:
    return (np.flatnonzero(abs(error) > band)[-1] + 1) * step


def rigs() -> None:
    rows = [["rig", "change", "overshoot or peak", "settling s"]]
    for name, (physics, small, large, load) in RIGS.items():
        rig = load_rig(name)
        pid, step, unit = (
            asyncio.run(carry_out(Job(rig))).result.controller,
            rig.controller.sample_time,
            rig.sensor.unit,
        )
        limits, duration = (rig.actuator.min, rig.actuator.max), 10 * rig.spec.settling_time
        for size, push in ((small, 0), (-small, 0), (large, 0), (-large, 0), (0, load)):
            make = lambda pid=pid, step=step, **rest: RunningPid(pid, step, **rest)  # noqa: E731
            error = errors(physics(physics.operating_point), make, step, duration, size, push, limits)
            if size:
                figures = (
                    f"{max(0, 100 * (error / size).max()):.1f} %",
                    f"{settled(error, 0.02 * abs(size), step):.4g}",
                )
            else:
                figures = (
                    f"{abs(error).max():.3g} {unit}",
                    f"{settled(error, 0.05 * abs(error).max(), step):.4g}",
                )
            rows.append([name, f"step {size:g} {unit}" if size else f"load {push:g}", *figures])
    print(table(rows))


def large_steps() -> None:
    """Each tuned for with `step_from`, and then all by one `range`, whose promise is of small steps only."""
    rows = [["rig", "step", "asked by", "claimed", "overshoot %", "predicted", "settling s", "predicted"]]
    for name in ("water-tanks", "thermal-delay"):
        physics, _, large, _ = RIGS[name]
        level = round(physics(physics.operating_point).output, 0)
        specs = [(size, {"step_from": level}, level + size) for size in (large, -large)]
        specs += [(size, {"range": (level - large, level + large)}, level) for size in (large, -large)]
        for size, spec, at in specs:
            rig = load_rig(name, spec=spec, at=at)
            result, step = asyncio.run(carry_out(Job(rig))).result, rig.controller.sample_time
            make = partial(RunningPid, result.schedule or result.controller, step)
            limits, duration = (rig.actuator.min, rig.actuator.max), 10 * rig.spec.settling_time
            error = errors(physics(physics.operating_point), make, step, duration, size, 0, limits)
            predicted = result.predicted
            if "range" in spec:  # as in the result's warning
                pid = scheduled(result.schedule, level + size) if result.schedule else result.controller
                ends = level, level + size
                predicted = MoveLoop(
                    result.varying.estimate(), rig.controller, ends, duration, VERDICT_STEPS
                ).figures(pid)
            figures = [max(0, 100 * (error / size).max()), predicted.overshoot]
            figures += [settled(error, 0.02 * abs(size), step), predicted.settling_time]
            said = [name, f"{size:+g} {rig.sensor.unit}", *spec, str(result.meets_spec)]
            rows.append([*said, *(f"{figure:.1f}" for figure in figures)])
    print(table(rows))


def example_ii() -> None:
    model, step = Model((1.0,), (10.0, 1.0), 1.0), 0.01
    schemes = {
        name: switched_gains(model, step, name, lambda_=1.2) for name in ("switched", "pi-ci-1", "pi-ci-2")
    }
    pairs: dict[str, tuple[Pid, Pid]] = {
        "servo PI": (schemes["switched"].servo,) * 2,
        "regulator PI": (schemes["switched"].regulator,) * 2,
    } | {name: (gains.regulator, gains.servo) for name, gains in schemes.items()}
    rows = [["controller", "overshoot %", "settling s", "load IAE"]]
    for name, pair in pairs.items():
        make = lambda pair=pair, **rest: SwitchedPi(*pair, 3.0, step, **rest)  # noqa: E731
        stepped, loaded = (
            errors(
                Linear(model.num, model.den, delay=model.delay),
                make,
                step,
                80,
                *change,
                (-math.inf, math.inf),
            )
            for change in ((1, 0), (0, 1))
        )
        rows.append(
            [
                name,
                f"{100 * stepped.max():.1f}",
                f"{settled(stepped, 0.02, step):.1f}",
                f"{abs(loaded).sum() * step:.2f}",
            ]
        )
    print(table(rows))


if __name__ == "__main__":
    rigs()
    large_steps()
    example_ii()
