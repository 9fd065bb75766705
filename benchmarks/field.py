"""Everyday faults, cold rigs and slow tails: specs met, honesty, time and travel, beside Klipper's relay test.

    python -m benchmarks.field [troubles] [rigs] [tails] [moves] [ranges] [--count N] [--seed 1] [--only TEXT]

Every case is drawn at random, and judged on its true plant: for small signals, or by the move itself.
"""

import argparse
import asyncio
import math
import os
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from unittest.mock import patch

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from autotuner.cli.output import table
from autotuner.core.control.pid import Pid
from autotuner.core.results.result import Result
from autotuner.run.job import Job
from autotuner.run.tune import carry_out
from benchmarks.batch import Commands, Outcome, judged
from benchmarks.field_cases import GROUPS, WEAR, FieldCase
from benchmarks.relay import klipper_tune

COUNTS = {"troubles": 90, "rigs": 44, "tails": 200, "moves": 44, "ranges": 44}


@dataclass(frozen=True)
class Row:
    outcome: Outcome
    certified: bool
    travel: float
    """In spans."""
    past_a_limit: bool
    misnamed: bool = False


class Watched:
    """Stands between a simulation and its plant, and notes how far the true sensor went."""

    def __init__(self, plant) -> None:
        self._plant, self.lowest, self.highest = plant, plant.output, plant.output

    def __getattr__(self, name: str):
        return getattr(self._plant, name)

    def advance(self, *arguments: float) -> None:
        self._plant.advance(*arguments)
        self.lowest, self.highest = min(self.lowest, self.output), max(self.highest, self.output)


def row_of(field: FieldCase, plant: Watched, commands: list[float], outcome: Outcome, **more: bool) -> Row:
    inside = field.rig.sensor.min <= plant.lowest and plant.highest <= field.rig.sensor.max
    return Row(
        outcome,
        travel=abs(np.diff(commands)).sum() / field.rig.actuator.span,
        past_a_limit=not inside,
        **more,
    )


def _judged(field: FieldCase, result: Result, spent: float, began: float) -> Outcome:
    claimed, pid = bool(result.meets_spec), result.controller
    outcome = judged(field.case, pid, claimed, spent, began)
    if not (field.delivers and pid):
        return outcome
    met = field.delivers(result)
    gain = pid.ki / field.case.reference.ki if met else math.nan
    return replace(outcome, met=met, false_claim=claimed and not met, gain=gain)


def tuned(field: FieldCase, verbose: bool = False) -> Row:
    plant, commands, began = Watched(field.plant()), Commands(), time.process_time()
    with patch("autotuner_drivers.sim._simulate", return_value=field.bench(plant)):
        result = asyncio.run(carry_out(Job(field.rig, observer=commands))).result
    spent = (result.plant_time or 0.0) - field.approach
    outcome = _judged(field, result, spent, began)
    named = {each.code: each.size for each in result.findings if each.code in WEAR}
    present = {code: size for code in WEAR if (size := getattr(field.rig.driver, code))}
    right = named.keys() == present.keys() and all(0.5 <= named[code] / present[code] <= 2 for code in named)
    certified = outcome.met and (bool(result.meets_spec) or (bool(present) and right))
    row = row_of(field, plant, commands.values, outcome, certified=certified, misnamed=not right)
    if verbose or not certified or row.past_a_limit or row.misnamed:
        words = {
            "met": outcome.met,
            "FALSE CLAIM": outcome.false_claim,
            "PAST A LIMIT": row.past_a_limit,
            "MISNAMED": not right,
        }
        found = ", ".join(f"{each.code} {each.size:.3g}" for each in result.findings)
        said = ", ".join(word for word, holds in words.items() if holds) or "missed"
        figures = f"{outcome.plant_time:.1f} Ts, ki {outcome.gain:.2f}, {row.travel:.1f} spans"
        print(
            f"{field.case.name}: {said}; {figures}; {result.error.code if result.error else found}",
            flush=True,
        )
    return row


def relayed(field: FieldCase) -> Row:
    plant, began = Watched(field.plant()), time.process_time()
    pid: Pid | None
    pid, spent, commands = klipper_tune(
        field.rig, field.bench(plant), math.copysign(1, field.case.reference.kp)
    )
    outcome = _judged(field, Result(rig=None, outcome="done", controller=pid), spent - field.approach, began)
    return row_of(field, plant, commands, outcome, certified=False)


def attempt(group: str, seed: int, only: str, index: int) -> list[Row]:
    field = GROUPS[group](seed, index)
    if only not in field.case.name:
        return []
    return [tuned(field, bool(only)), *([relayed(field)] if group in ("rigs", "moves") else [])]


def line(name: str, rows: tuple[Row, ...]) -> list[str]:
    def spread(values: list[float]) -> str:
        values = [value for value in values if math.isfinite(value)]
        return " / ".join(f"{value:.2f}" for value in np.percentile(values, [10, 50, 90])) if values else "-"

    outcomes = [row.outcome for row in rows]
    counts = [sum(getattr(each, key) for each in outcomes) for key in ("met", "false_claim", "unusable")]
    counts += [sum(getattr(row, key) for row in rows) for key in ("certified", "past_a_limit", "misnamed")]
    figures = [[getattr(each, key) for each in outcomes] for key in ("plant_time", "gain", "processor_time")]
    return [name, *map(str, counts), *map(spread, [*figures, [row.travel for row in rows]])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=list(GROUPS))
    parser.add_argument("--count", type=int)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", default="", help="the cases with this in their name, each with a line")
    options = parser.parse_args()
    heading = ["", "met", "false", "unusable", "certified", "past a limit", "misnamed"]
    heading += ["plant time / Ts", "ki / best", "processor s", "travel / span"]
    for group in options.groups:
        with ProcessPoolExecutor(2) as pool:
            work = partial(attempt, group, options.seed, options.only)
            rows = list(filter(None, pool.map(work, range(options.count or COUNTS[group]))))
        print(f"{group}: {len(rows)} cases; spreads are the 10th, 50th and 90th percentile")
        tuners = zip(("autotuner", "Klipper's relay test"), zip(*rows, strict=True), strict=False)
        print(table([heading, *(line(*tuner) for tuner in tuners)]), flush=True)


if __name__ == "__main__":
    main()
