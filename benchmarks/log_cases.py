"""Seeded logs whose truth is known: random plants and controllers, with and without excitation, through random sensors.

Time is in rows. Each plant is scaled so that the sensor moves by about 1 where the actuator moves by `MOVE`.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from autotuner.core.control.model import Floats, Model
from autotuner.core.control.pid import Pid
from autotuner.core.control.record import Record
from autotuner.core.control.running_pid import RunningPid
from autotuner.core.results.result import Result
from autotuner.core.rigfile.controller import Controller
from autotuner.core.rigfile.goal import Goal
from autotuner.core.rigfile.spec import Spec
from autotuner.tuning.prediction import predict
from sim_plants.linear import Linear

REST, LEVEL, MOVE = 50.0, 20.0, 10.0
PLANTS = ("lag", "two lags", "three lags", "dead time", "integrator", "resonance")
SENSORS = ("clean", "noisy", "coarse", "averaged", "slow", "spiky")
EXCITED = (
    "step",
    "steps",
    "prbs",
    "random",
    "multisine",
    "set-point",
    "unlogged set-point",
    "on-off",
)
UNEXCITED = ("wandering load", "load steps", "noise alone", "settling", "hunting")
CHATTER = "chatter"

Law = Callable[[int, float], float]
"""From the row and the reading to the actuator."""


@dataclass(frozen=True)
class Case:
    name: str
    drive: str
    plant: Model
    """With the sensor's lag, which a loop feels too."""
    record: Record
    goal: Goal


def case(seed: int, index: int, drive: str) -> Case:
    rng = np.random.default_rng([seed, index])
    kind, sensor = str(rng.choice(PLANTS)), str(rng.choice(SENSORS))
    plant, span = _plant(rng, kind)
    # A sensor that is logged at the end of its row. Only a plant that answers within the row shows that.
    if read_late := drive in ("prbs", "random") and kind == "lag" and sensor != "slow" and rng.random() < 0.6:
        plant = replace(plant, delay=0.0)
    rows = int(np.clip(span * rng.uniform(8, 16), 300, 1500))
    load, setpoint = _wandering(rng, rows, span) * rng.choice([0, 0.01, 0.03]) * MOVE, None
    ticks, controller = 1, ""
    if drive in ("on-off", CHATTER):
        law, scale = _relay(rng, plant, drive == CHATTER)
    elif drive in EXCITED[:5]:
        moves = _moves(rng, drive, rows, span, integrating=kind == "integrator")
        law, scale = (lambda row, _: moves[row]), _swing(plant, moves)
    else:
        controller, ticks = str(rng.choice(["P", "PI", "PI", "PID"])), int(rng.choice([1, 1, 4]))
        setpoint, scale = np.zeros(rows), 1.0
        if drive in EXCITED:
            setpoint = _steps(rng, rows, int(rng.integers(2, 6)))
        else:
            load = _load(rng, drive, rows, span)
        pid = _pid(rng, plant, controller)
        if drive in EXCITED:
            scale = float(np.ptp(_run(plant, _loop(pid, ticks, setpoint), 0 * load, float, ticks)[1]))
        law = _loop(pid, ticks, setpoint)
    read = _sensor(rng, sensor, scale, ticks)
    if drive == CHATTER:
        sensor, read = "few steps", _few_steps(rng, scale)
    stiction = MOVE * rng.uniform(0.1, 0.4) if drive == "hunting" else 0.0
    actuator, readings = _run(plant, law, load, read, ticks, mean=sensor == "averaged", stiction=stiction)
    actuator = np.round(actuator, int(rng.choice([1, 4])))
    if read_late:
        actuator, readings = actuator[:-1], readings[1:]
    logged = setpoint is not None and (drive == "set-point" or (drive in UNEXCITED and rng.random() < 0.5))
    time = np.arange(len(actuator), dtype=float)
    record = Record(time, REST + actuator, LEVEL + readings, LEVEL + setpoint if logged else None)
    loop = f", {controller} at {ticks} a row" if controller else ""
    plant = plant.delayed({"averaged": 0.5 / ticks, "slow": 0.5}.get(sensor, 0.0))
    spec = Spec(settling_time=round(span * rng.uniform(2, 6))) if rng.random() < 0.5 else Spec()
    goal = Goal(spec, Controller(sample_time=1.0), actuator_span=2 * REST)
    return Case(f"{seed}/{index}: {drive}, {kind}, {sensor} sensor{loop}", drive, plant, record, goal)


def broken_promise(case: Case, result: Result) -> str | None:
    """What the gains were said to do and do not, on the true plant. Any gains are said to be stable."""
    if result.controller is None:
        return None
    true, spec = predict(case.plant, result.controller, 1.0), result.spec
    if not true.stable:
        return "unstable"
    promised = {"settling_time": result.achievable_settling_time}
    if result.meets_spec:
        promised |= {"overshoot": spec.overshoot_limit, "ms": spec.max_sensitivity}
        promised["settling_time"] = spec.settling_time or result.achievable_settling_time
    for name, limit in promised.items():
        value = getattr(true, name)
        if limit is not None and (value is None or value > limit):
            return f"{name} {math.inf if value is None else value:.3g}, where {limit:.3g} was promised"
    return None


def _plant(rng: np.random.Generator, kind: str) -> tuple[Model, float]:
    """Also the rows that it takes to answer."""
    lag = float(np.exp(rng.uniform(math.log(6), math.log(60))))
    gain, delay = float(rng.choice([-1, 1])) / MOVE, lag * rng.uniform(0.02, 0.3)
    if kind == "integrator":
        return Model((gain / (3 * lag),), (lag / 3, 1.0, 0.0), delay), 2 * lag
    if kind == "resonance":
        period, damping = max(lag, 15) / math.tau, rng.uniform(0.04, 0.3)
        den = np.convolve([period**2, 2 * damping * period, 1], [period * rng.uniform(0.1, 1), 1])
        return Model((gain,), tuple(map(float, den)), delay / 4), 10 * period
    lags = lag * np.r_[1, rng.uniform(0.1, 0.8, {"two lags": 1, "three lags": 2}.get(kind, 0))]
    delay = lag * rng.uniform(0.6, 1.5) if kind == "dead time" else delay
    den = np.poly(-1 / lags) * lags.prod()
    return Model((gain,), tuple(map(float, den)), float(delay)), float(lags.sum() + delay)


def _steps(rng: np.random.Generator, rows: int, count: int) -> Floats:
    onsets = (np.arange(count) + rng.uniform(0.1, 0.4, count)) * rows / count
    sizes = rng.uniform(0.5, 1, count) * (-1.0) ** np.arange(count)
    return sizes @ (np.arange(rows) >= onsets[:, None])


def _moves(rng: np.random.Generator, drive: str, rows: int, span: float, *, integrating: bool) -> Floats:
    if drive in ("step", "steps"):
        return MOVE * _steps(rng, rows, int(rng.integers(2, 8)) if drive == "steps" or integrating else 1)
    if drive == "prbs":
        clock = max(2, int(span * rng.uniform(0.15, 0.6)))
        return MOVE * np.repeat(rng.choice([-1.0, 1.0], rows), clock)[:rows]
    if drive == "random":
        return 3 * MOVE * rng.uniform(-1, 1, rows)
    frequencies = np.geomspace(0.4, 8, 7) * rng.uniform(0.8, 1.2, 7) / span
    return MOVE / 2 * np.sin(np.outer(np.arange(rows), frequencies) + rng.uniform(0, math.tau, 7)).sum(axis=1)


def _wandering(rng: np.random.Generator, rows: int, span: float) -> Floats:
    """Of unit standard deviation."""
    walk = np.convolve(rng.standard_normal(rows), np.exp(-np.arange(rows) / (3 * span)))[:rows]
    return walk / walk.std()


def _load(rng: np.random.Generator, drive: str, rows: int, span: float) -> Floats:
    if drive == "load steps":
        return MOVE * _steps(rng, rows, int(rng.integers(1, 6)))
    if drive == "settling":
        return np.full(rows, MOVE)
    return _wandering(rng, rows, span) * MOVE * {"wandering load": 0.5, "hunting": 0.1}.get(drive, 0.0)


def _ultimate(plant: Model) -> tuple[float, float]:
    """The gain and the period at which a proportional loop would oscillate."""
    frequency, sign = np.geomspace(1e-3, math.pi, 2000), math.copysign(1, plant.num[0])
    response = sign * plant.delayed(2.0).response(frequency)  # with the hold and a slow sensor
    at = int(np.argmax(np.unwrap(np.angle(response)) < -math.pi))
    return sign / float(abs(response[at])), math.tau / float(frequency[at])


def _pid(rng: np.random.Generator, plant: Model, controller: str) -> Pid:
    gain, period = _ultimate(plant)
    gain *= rng.uniform(0.15, 0.35)
    ti = 0.0 if controller == "P" else period * rng.uniform(1, 3)
    while True:
        pid = Pid(gain, ti, period / 10 if controller == "PID" else 0.0)
        if (predict(plant.delayed(2.0), pid, 1.0).ms or math.inf) < 2.5:
            return pid
        gain, ti = 0.7 * gain, 1.3 * ti


def _loop(pid: Pid, ticks: int, setpoint: Floats) -> Law:
    running = RunningPid(pid, 1 / ticks, actuator=0.0, sensor=0.0, setpoint=0.0)
    return lambda row, reading: running.update(setpoint[row], reading, -REST, REST)


def _relay(rng: np.random.Generator, plant: Model, chatter: bool) -> tuple[Law, float]:
    """Also the swing of its cycle."""
    gain, _ = _ultimate(plant)
    swing, bias = 2 * 4 / math.pi * 3 * MOVE / abs(gain), MOVE * rng.uniform(-1, 1)
    band = 0.0 if chatter else min(swing * rng.uniform(0.1, 0.4), 1.0)
    state = [1.0]

    def law(_: int, reading: float) -> float:
        if abs(reading) > band:
            state[0] = -math.copysign(1, reading * gain)
        return bias + 3 * MOVE * state[0]

    return law, swing


def _swing(plant: Model, moves: Floats) -> float:
    return float(np.ptp(_run(plant, lambda row, _: moves[row], 0 * moves, float, 1)[1]))


def _sensor(rng: np.random.Generator, kind: str, scale: float, ticks: int) -> Callable[[float], float]:
    """`scale` is the sensor's swing."""
    noise = scale * rng.uniform(*{"noisy": (0.01, 0.03), "averaged": (0.01, 0.03)}.get(kind, (0.001, 0.006)))
    step = scale * (rng.uniform(0.02, 0.06) if kind == "coarse" else 1e-4)
    recent: deque[float] = deque(maxlen=2 if kind == "averaged" else 1)
    every, count, held = (2 * ticks if kind == "slow" else 1), [0], [0.0]

    def read(value: float) -> float:
        recent.append(value + noise * rng.standard_normal())
        wild = kind == "spiky" and rng.random() < 0.004
        if count[0] % every == 0:
            held[0] = step * round(sum(recent) / len(recent) / step) + wild * scale * rng.uniform(-3, 3)
        count[0] += 1
        return held[0]

    return read


def _few_steps(rng: np.random.Generator, swing: float) -> Callable[[float], float]:
    step = swing * rng.uniform(0.3, 1)
    return lambda value: step * (math.floor((value + 0.2 * step * rng.standard_normal()) / step) + 0.5)


def _run(
    plant: Model,
    law: Law,
    load: Floats,
    read: Callable[[float], float],
    ticks: int,
    *,
    mean: bool = False,
    stiction: float = 0.0,
) -> tuple[Floats, Floats]:
    """The controller runs `ticks` times in a row of the log, which keeps the first reading or the last `mean`."""
    physics, rows = Linear(plant.num, plant.den, delay=plant.delay), []
    recent: deque[float] = deque(maxlen=ticks if mean else 1)
    valve = 0.0
    for row, push in enumerate(load):
        for tick in range(ticks):
            recent.append(read(physics.output))
            actuator = law(row, recent[-1])
            if not tick:
                rows.append((actuator, sum(recent) / len(recent)))
            valve = actuator if abs(actuator - valve) >= stiction else valve
            physics.advance(1 / ticks, valve, push)
    actuators, readings = np.array(rows).T
    return actuators, readings
