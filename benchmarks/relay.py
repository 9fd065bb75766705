"""The baselines: Åström and Hägglund's relay experiment, and Klipper's, each with the Ziegler-Nichols rule."""

import math

import numpy as np

from autotuner.core.control.pid import Pid
from autotuner.core.rigfile.rig import Rig
from autotuner.tuning.ziegler_nichols import from_ultimate
from sim_plants.linear import Linear
from sim_plants.simulation import Simulation

_LONGEST = 12  # settling times
_LONGEST_FROM_COLD = 200  # the same
_PEAKS, _HYSTERESIS = 12, 5 / 178


def relay_tune(rig: Rig, sign: float) -> tuple[Pid | None, float, float]:
    """The PID, the time on the plant and the travel. It is told the plant's sign, and stops once two periods agree."""
    sim, step, amplitude = rig.driver.model_dump(), rig.controller.sample_time, rig.actuator.amplitude
    plant, rng = Linear(sim["num"], sim["den"], delay=sim["delay"]), np.random.default_rng(sim["seed"])
    hysteresis, side, rises, sensor = 3 * sim["noise"], 1.0, [], []
    travel = amplitude / rig.actuator.span
    for k in range(round(_LONGEST * (rig.spec.settling_time or 0) / step)):
        sensor.append(sign * (plant.output + sim["drift"] * k * step + sim["noise"] * rng.standard_normal()))
        if side * sensor[-1] > hysteresis:
            side, travel = -side, travel + 2 * amplitude / rig.actuator.span
            rises += [k] * (side > 0)
            if side > 0 and len(rises) >= 3 and math.isclose(*np.diff(rises[-3:]), rel_tol=0.1):
                swing = np.ptp(sensor[rises[-2] :]) / 2
                ultimate = sign * 4 * amplitude / (math.pi * swing)
                return (
                    from_ultimate(ultimate, (rises[-1] - rises[-2]) * step, rig.controller),
                    k * step,
                    travel,
                )
        plant.advance(step, side * amplitude)
    return None, len(sensor) * step, travel


def klipper_tune(rig: Rig, bench: Simulation, sign: float) -> tuple[Pid | None, float, list[float]]:
    """The PID, the time on the plant and the commands of a full-power relay test, as Klipper's PID_CALIBRATE runs it.

    It switches off at the level and on again some way below, for twelve peaks. It is told the plant's sign, and
    its 5 °C are taken as 2.8 % of the way to the level, as on a hot end that goes from 22 to 200 °C.
    """
    step, level, actuator = rig.controller.sample_time, sign * rig.sensor.operating_point, rig.actuator
    longest, commands, peaks = _LONGEST_FROM_COLD * rig.spec.settling_time, [bench.actuator], []
    below, on, peak = math.nan, True, (math.inf, 0.0)
    while len(peaks) < _PEAKS and (time := step * (len(commands) - 1)) < longest:
        sensor = sign * bench.read(time)
        below = _HYSTERESIS * (level - sensor) if math.isnan(below) else below
        if sensor >= level if on else sensor <= level - below:
            on, peaks, peak = not on, [*peaks, peak], (math.inf if not on else -math.inf, time)
        if sensor < peak[0] if on else sensor > peak[0]:
            peak = sensor, time
        commands.append(actuator.max if on else actuator.min)
        bench.write(time, commands[-1])
    if len(peaks) < _PEAKS:
        return None, time, commands
    period, last = sorted((peaks[k][1] - peaks[k - 2][1], k) for k in range(4, _PEAKS))[(_PEAKS - 4) // 2]
    ultimate = sign * 4 * actuator.span / (math.pi * abs(peaks[last][0] - peaks[last - 1][0]) / 2)
    return from_ultimate(ultimate, period, rig.controller), time, commands
