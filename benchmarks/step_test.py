"""The baseline of the textbook: one step in open loop, a lag and a delay fitted to it, and the AMIGO rule."""

import numpy as np
from scipy.optimize import least_squares

from autotuner.core.control.pid import Pid
from autotuner.core.rigfile.rig import Rig
from sim_plants.linear import Linear

_LONGEST = 12  # settling times
_SETTLED = 0.03  # of the way come, in the last third
_MOST_ROOM = 0.8  # of the way to the sensor's limit
_CLEAR = 20  # times the noise


def amigo_tune(rig: Rig) -> tuple[Pid, float, float]:
    """The PID, the time on the plant and the travel. The step ends once the sensor has settled or nears a limit."""
    sim, step, amplitude = rig.driver.model_dump(), rig.controller.sample_time, rig.actuator.amplitude
    plant, rng = Linear(sim["num"], sim["den"], delay=sim["delay"]), np.random.default_rng(sim["seed"])
    sensor = []
    for k in range(round(_LONGEST * rig.spec.settling_time / step)):
        sensor.append(plant.output + sim["drift"] * k * step + sim["noise"] * rng.standard_normal())
        plant.advance(step, amplitude)
        if abs(sensor[-1]) > _MOST_ROOM * rig.sensor.room(sim["rest_sensor"]) or _has_settled(
            sensor, sim["noise"]
        ):
            break
    time = step * np.arange(len(sensor))
    slope, lag, delay = _lag_and_delay(time, np.array(sensor) / amplitude)
    return _amigo(slope * lag, lag, delay + step / 2, rig), float(time[-1]), 2 * amplitude / rig.actuator.span


def _has_settled(sensor: list[float], noise: float) -> bool:
    last = np.array(sensor[-(len(sensor) // 3) :])
    if len(last) < 8 or abs(last.mean()) < _CLEAR * noise:
        return False
    means = [part.mean() for part in np.array_split(last, 4)]
    return np.ptp(means) < _SETTLED * abs(last.mean())


def _lag_and_delay(time: np.ndarray, answer: np.ndarray) -> tuple[float, float, float]:
    """By least squares. The steepest slope stands for the gain, so that an integrator is only a long lag."""

    def shape(place: np.ndarray) -> np.ndarray:
        lag = time[-1] * np.exp(place[0])
        return -lag * np.expm1(-np.maximum(time - time[-1] * place[1], 0) / lag)

    def slope(place: np.ndarray) -> float:
        return shape(place) @ answer / (shape(place) @ shape(place))

    fits = (
        least_squares(lambda place: slope(place) * shape(place) - answer, start, bounds=([-7, 0], [7, 0.9]))
        for start in ([-2, 0.3], [1, 0.05])
    )
    place = min(fits, key=lambda fit: fit.cost).x
    return slope(place), time[-1] * np.exp(place[0]), time[-1] * place[1]


def _amigo(gain: float, lag: float, delay: float, rig: Rig) -> Pid:
    """Åström and Hägglund, "Revisiting the Ziegler-Nichols step response method for PID control"."""
    kp = (0.2 + 0.45 * lag / delay) / gain
    ti, td = delay * (0.4 * delay + 0.8 * lag) / (delay + 0.1 * lag), 0.5 * delay * lag / (0.3 * delay + lag)
    return rig.controller.pid(kp, ti, td, b=float(delay > lag))
