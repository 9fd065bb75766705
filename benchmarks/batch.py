"""Specs met, time on the plant and processor time, over the process batch and over seeded random plants.

    python -m benchmarks.batch [--random 200] [--seed 2] [--every 1] [--rough] [--tight]

Each plant is tuned four ways, and the gains are judged on the true plant. --rough triples the noise and adds drift.
--tight asks for a third of the settling time, which is out of reach.
"""

import argparse
import asyncio
import math
import os
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from autotuner.cli.output import table
from autotuner.core.control.pid import Pid
from autotuner.core.results.events import Observer
from autotuner.core.rigfile.loading import amend
from autotuner.core.rigfile.rig import Rig
from autotuner.run.job import Job
from autotuner.run.tune import carry_out
from autotuner.tuning.prediction import predict
from autotuner.tuning.sampled import integral_sign
from benchmarks.plants import Case, case, process_batch, random_plants
from benchmarks.relay import relay_tune
from benchmarks.step_test import amigo_tune

TUNERS = ("refined to the spec", "De Keyser alone", "relay, Ziegler-Nichols", "step test, AMIGO")
_SPREADS = {
    "overshoot": "overshoot %", "load": "load IAE / best", "ms": "Ms", "gain": "ki / best",
    "plant_time": "plant time / Ts", "travel": "travel / span", "processor_time": "processor s",
}  # fmt: skip


@dataclass(frozen=True)
class Outcome:
    met: bool
    false_claim: bool
    unusable: bool
    """No gains, or an unstable loop."""
    plant_time: float
    """In settling times."""
    gain: float
    """Integral gain over the reference's."""
    processor_time: float
    overshoot: float
    """This and the next two are of every stable loop, whether or not it meets the spec."""
    ms: float
    load: float
    """The IAE after a load step, over the reference's."""
    travel: float = math.nan
    """In spans."""


class Commands(Observer):
    def __init__(self) -> None:
        self.values: list[float] = []

    def sampled(self, sample) -> None:
        self.values.append(sample.actuator)


def rig_of(one: Case, seed: int, rough: bool) -> Rig:
    plant = {"num": one.plant.num, "den": one.plant.den, "delay": one.plant.delay}
    sensor = {
        "noise": 0.3 if rough else 0.1,
        "resolution": 0.05,
        "drift": rough * 0.25 / one.spec.settling_time,
    }
    rest = {"rest_actuator": 50, "rest_sensor": 50, "seed": seed}
    return Rig.model_validate({
        "name": one.name,
        "driver": {"kind": "sim", "plant": "linear"} | rest | plant | sensor,
        "actuator": {"min": 0, "max": 100, "safe": 50, "amplitude": 10},
        "sensor": {"min": 0, "max": 100},
        "spec": one.spec,
        "controller": one.controller,
    })  # fmt: skip


def judged(one: Case, pid: Pid | None, claimed: bool, plant_time: float, began: float) -> Outcome:
    spent, spec = time.process_time() - began, one.spec
    seen = predict(one.plant, pid, one.controller.sample_time) if pid else None
    usable = bool(seen and seen.stable)
    met = (
        usable
        and seen.overshoot <= spec.overshoot_limit
        and (seen.settling_time or math.inf) <= spec.settling_time * (1 + 1e-9)
        and seen.ms <= spec.max_sensitivity
    )
    gain = pid.ki / one.reference.ki if met else math.nan
    figures = [math.nan] * 3
    if usable:
        best = predict(one.plant, one.reference, one.controller.sample_time)
        figures = [seen.overshoot, seen.ms, (seen.load_iae or math.inf) / best.load_iae]
    return Outcome(
        met, claimed and not met, not usable, plant_time / spec.settling_time, gain, spent, *figures
    )


def attempt(rough: bool, tight: bool, index: int, named: tuple) -> list[Outcome]:
    one = case(index, *named)
    if tight:
        one = replace(one, spec=one.spec.model_copy(update={"settling_time": one.spec.settling_time / 3}))
    rig, outcomes = rig_of(one, index, rough), []
    for refine in ("spec", "none"):
        began, commands = time.process_time(), Commands()
        result = asyncio.run(carry_out(Job(amend(rig, tuning={"refine": refine}), observer=commands))).result
        outcome = judged(one, result.controller, bool(result.meets_spec), result.plant_time, began)
        outcomes.append(replace(outcome, travel=abs(np.diff(commands.values)).sum() / rig.actuator.span))
    if outcomes[0].false_claim or not (outcomes[0].met or tight):
        print(f"missed: {one.name}" + (", and claimed" if outcomes[0].false_claim else ""), flush=True)
    for baseline in (partial(relay_tune, rig, integral_sign(one.plant)), partial(amigo_tune, rig)):
        began, (pid, plant_time, travel) = time.process_time(), baseline()
        outcomes.append(replace(judged(one, pid, False, plant_time, began), travel=travel))
    return outcomes


def row(name: str, outcomes: tuple[Outcome, ...]) -> list[str]:
    def spread(key: str) -> str:
        values = [value for one in outcomes if math.isfinite(value := getattr(one, key))]
        return " / ".join(f"{value:.2f}" for value in np.percentile(values, [10, 50, 90])) if values else "-"

    counts = (sum(getattr(one, key) for one in outcomes) for key in ("met", "false_claim", "unusable"))
    return [name, *map(str, counts), *map(spread, _SPREADS)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--random", type=int, default=200)
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--every", type=int, default=1)
    parser.add_argument("--rough", action="store_true")
    parser.add_argument("--tight", action="store_true")
    options = parser.parse_args()
    heading = ["", "met", "false claims", "unusable", *_SPREADS.values()]
    for title, plants in (
        ("process batch", process_batch()),
        ("random", random_plants(options.random, options.seed)),
    ):
        chosen = list(enumerate(plants))[:: options.every]
        if chosen:
            with ProcessPoolExecutor(2) as pool:
                outcomes = list(
                    pool.map(partial(attempt, options.rough, options.tight), *zip(*chosen, strict=True))
                )
            print(f"{title}: {len(chosen)} plants; spreads are the 10th, 50th and 90th percentile")
            print(table([heading, *map(row, TUNERS, zip(*outcomes, strict=True))]), flush=True)


if __name__ == "__main__":
    main()
