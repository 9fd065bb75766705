"""The plants that the tuner is measured on, each with a spec that a PID can meet."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from autotuner.core.control.estimate import Estimate
from autotuner.core.control.model import Model
from autotuner.core.control.pid import Pid
from autotuner.core.rigfile.controller import Controller
from autotuner.core.rigfile.goal import Goal
from autotuner.core.rigfile.spec import Spec
from autotuner.tuning.prediction import predict
from autotuner.tuning.spec_refinement import refine_to_spec

SAMPLES_PER_SETTLING_TIME = 150
KINDS = ("lag", "delay", "integrating", "inverse", "lead", "oscillatory", "resonant", "high-order")


@dataclass(frozen=True)
class Case:
    name: str
    plant: Model
    spec: Spec
    controller: Controller
    reference: Pid
    """The highest integral gain that meets the spec on the true plant."""


def _model(num: list[list[float]], den: list[list[float]], delay: float = 0.0) -> Model:
    def product(factors: list[list[float]]) -> tuple[float, ...]:
        return tuple(map(float, reduce(np.convolve, factors, np.ones(1))))

    return Model(product(num), product(den), float(delay))


def process_batch() -> Iterator[tuple[str, Model]]:
    """The nine families of Åström and Hägglund, "Revisiting the Ziegler-Nichols step response method"."""
    lags = [0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1, 1.3, 1.5, 2, 4, 6, 8, 10, 20, 50, 100, 200, 500]
    delays = [0.01, 0.02, 0.05, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0]
    for lag in [*lags, 1000]:
        yield f"lag-delay T={lag}", _model([], [[lag, 1]], 1)
    for lag in [0.01, *lags]:
        yield f"two-lags-delay T={lag}", _model([], [[lag, 1]] * 2, 1)
    for lag in [0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 2, 5, 10]:
        yield f"three-lags T={lag}", _model([], [[1, 1], [lag, 1], [lag, 1]])
    for order in range(3, 9):
        yield f"equal-lags n={order}", _model([], [[1, 1]] * order)
    for ratio in np.arange(1, 10) / 10:
        yield f"spread-lags a={ratio}", _model([], [[ratio**power, 1] for power in range(4)])
    for delay in delays:
        yield f"integrating L={delay}", _model([], [[1, 0], *([[1 - delay, 1]] if delay < 1 else [])], delay)
    for lag in [1, 2, 5, 10]:
        for delay in delays:
            yield (
                f"mixed T={lag} L={delay}",
                _model([], [[lag, 1], *([[1 - delay, 1]] if delay < 1 else [])], delay),
            )
    for zero in np.arange(1, 12) / 10:
        yield f"inverse-response a={zero}", _model([[-zero, 1]], [[1, 1]] * 3)
    for lag in np.arange(1, 11) / 10:
        yield f"complex-poles T={lag}", _model([], [[1, 1], [lag**2, 1.4 * lag, 1]])


def random_plants(count: int, seed: int) -> Iterator[tuple[str, Model]]:
    """Each kind in turn; a third are reverse-acting, and time scales run from milliseconds to hours."""
    for index in range(count):
        rng, kind = np.random.default_rng([seed, index]), KINDS[index % len(KINDS)]
        plant, scale = _random_plant(kind, rng), 10 ** rng.uniform(-2.5, 3.5)
        sign = -1 if rng.random() < 1 / 3 else 1

        def stretched(
            polynomial: tuple[float, ...], gain: float = 1.0, scale: float = scale
        ) -> tuple[float, ...]:
            return tuple(
                gain * value * scale ** (len(polynomial) - 1 - k) for k, value in enumerate(polynomial)
            )

        yield f"{kind} {index}", Model(stretched(plant.num, sign), stretched(plant.den), plant.delay * scale)


def _random_plant(kind: str, rng: np.random.Generator) -> Model:
    def between(low: float, high: float) -> float:
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    def mode(frequency: float, damping: float) -> list[float]:
        return [1 / frequency**2, 2 * damping / frequency, 1]

    match kind:
        case "lag":
            return _model([], [[between(3, 100), 1], [between(0.1, 3), 1]], between(0.1, 1))
        case "delay":
            return _model([], [[between(0.03, 0.6), 1], [between(0.02, 0.3), 1]], 1)
        case "integrating":
            return _model([], [[1, 0], [between(0.05, 2), 1]], between(0.05, 1))
        case "inverse":
            return _model([[-between(0.2, 2.5), 1]], [[1, 1], [between(0.2, 3), 1]], between(0.02, 0.6))
        case "lead":
            return _model(
                [[between(0.3, 3), 1]], [[between(1, 5), 1], [1, 1], [between(0.1, 0.6), 1]], between(0.1, 1)
            )
        case "oscillatory":
            return _model([], [mode(1, between(0.1, 0.6)), [between(0.05, 1), 1]], between(0.05, 1))
        case "resonant":
            return _model([], [[1, 1], mode(between(3, 25), between(0.02, 0.15))], between(0.05, 0.6))
        case _:
            return _model([], [[between(0.3, 1.5), 1] for _ in range(rng.integers(4, 8))], between(0.02, 0.5))


def slow_tail(rng: np.random.Generator, *, lead: bool) -> Model:
    """A lead as among the random plants, or a slow pole that a zero misses cancelling by 3 to 30 % either way."""
    if lead:
        return _random_plant("lead", rng)
    quick, slow = (
        _random_plant(("delay", "high-order")[rng.integers(2)], rng),
        math.exp(rng.uniform(0.5, 3.5)),
    )
    miss = rng.choice((-1, 1)) * math.exp(rng.uniform(math.log(0.03), math.log(0.3)))
    return _model([[slow * (1 + miss), 1]], [[slow, 1], list(quick.den)], quick.delay)


def case(index: int, name: str, plant: Model, samples: int = SAMPLES_PER_SETTLING_TIME) -> Case:
    """Asks for 1.5 times the fastest settling that the true plant allows at Ms 1.6, with unit gain at crossover."""
    overshoot, weighted = (5.0, 10.0, 20.0)[index % 3], bool(index % 2)
    poles = abs(plant.poles)
    settling_time = 4 * (plant.delay + 1 / poles[poles > 0].max(initial=1 / (plant.delay or 1e300)))
    for _ in range(3):  # the sample time follows the settling time, which depends on it a little
        controller = Controller(sample_time=settling_time / samples, setpoint_weight=weighted)
        fastest = Goal(Spec(overshoot=overshoot, max_sensitivity=1.6), controller)
        design = refine_to_spec(Estimate.exact(plant), fastest, 4 / settling_time, None)
        assert design, name
        settling_time = 1.5 * design.settling_time
    controller = Controller(sample_time=settling_time / samples, setpoint_weight=weighted)
    gain = abs(
        plant.response(predict(plant, design.pid, controller.sample_time).crossover or 4 / settling_time)
    )
    plant = replace(plant, num=tuple(float(value / gain) for value in plant.num))
    spec = Spec(overshoot=overshoot, settling_time=settling_time)
    start = replace(design.pid, kp=float(design.pid.kp * gain))
    reference = refine_to_spec(Estimate.exact(plant), Goal(spec, controller), 4 / settling_time, start)
    assert reference, name
    return Case(name, plant, spec, controller, reference.pid)
