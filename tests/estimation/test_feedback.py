"""Telling feedback from excitation, without a fit."""

import numpy as np
import pytest

from autotuner.core.control.model import Model
from autotuner.core.control.pid import Pid
from autotuner.core.control.record import Record
from autotuner.core.control.running_pid import RunningPid
from autotuner.core.errors import AutotunerError
from autotuner.estimation.feedback import as_excited, controller_sign
from autotuner.estimation.lockin import sine_frequency
from sim_plants.linear import Linear

ROW = np.arange(600.0)
HEATER, MOTOR = Model((3.0,), (1500.0, 160.0, 1.0), 3.0), Model((5.0,), (8.0, 1.0))
RANDOM = np.random.default_rng(0)
LOAD = np.cumsum(RANDOM.normal(0, 0.2, len(ROW)))


def run(plant, law, *, noise=0.02, step=0.001, load=0 * ROW):
    physics, rows = Linear(plant.num, plant.den, delay=plant.delay), []
    for row, error in enumerate(np.random.default_rng(1).normal(0, noise, len(ROW))):
        reading = step * round((physics.output + error) / step)
        rows.append((law(row, reading), reading))
        physics.advance(1, rows[-1][0], load[row])
    return np.array(rows, dtype=float).T


def auto(pid, setpoint, low=-100.0, high=100.0):
    running = RunningPid(pid, 1, actuator=0, sensor=0, setpoint=0)
    return lambda row, reading: running.update((setpoint + 0 * ROW)[row], reading, low, high)


def on_off(low, high):
    state = [100.0]

    def law(_, reading):
        state[0] = 100.0 if reading < low else 0.0 if reading > high else state[0]
        return state[0]

    return law


def judged(actuator, sensor, setpoint=None):
    record = Record(ROW[: len(actuator)], actuator, sensor, setpoint)
    return as_excited(record, sine_frequency(record))


def averaged(actuator, sensor):
    return actuator[3::4], sensor.reshape(-1, 4).mean(axis=1)


PIDS = {"P": Pid(4, 0), "PI": Pid(2, 60), "PID": Pid(3, 60, 8)}
READINGS = {
    "as the controller has it": lambda u, y: (u, y),
    "with a rounded actuator": lambda u, y: (u.round(), y),
    "a row apart": lambda u, y: (u[:-1], y[1:]),
    "averaged": averaged,
    "coarser than the controller's": lambda u, y: (u, np.round(4 * y) / 4),
}


@pytest.mark.parametrize("logged", READINGS)
@pytest.mark.parametrize("step", [0.001, 0.125])
@pytest.mark.parametrize("pid", PIDS)
def test_a_fixed_set_point_is_refused(pid, step, logged):
    signals = run(HEATER, auto(PIDS[pid], 0), step=step, load=LOAD)
    with pytest.raises(AutotunerError, match="log set-point changes"):
        judged(*READINGS[logged](*signals))


@pytest.mark.parametrize("pid", PIDS)
def test_a_warm_up_that_began_before_the_log_is_refused(pid):
    actuator, sensor = run(HEATER, auto(PIDS[pid], 60, low=0), step=0.125)
    with pytest.raises(AutotunerError, match="only follows the sensor"):
        judged(actuator[3:], sensor[3:])


@pytest.mark.parametrize("size", [4, 6, 9])
def test_the_steps_of_a_coarse_sensor_are_no_kicks(size):
    with pytest.raises(AutotunerError, match="only follows the sensor"):
        judged(*run(HEATER, auto(PIDS["PI"], 0), noise=0.01, step=0.5, load=size * (ROW > 150)))


def test_the_answer_to_spikes_is_no_excitation():
    sensor = RANDOM.normal(0, 0.002, len(ROW)) + 2.0 * (ROW % 250 == 100)
    with pytest.raises(AutotunerError, match="only follows the sensor"):
        judged(np.round(-3 * sensor, 1), sensor)


def test_a_set_point_that_the_loop_does_not_follow_is_no_excitation():
    with pytest.raises(AutotunerError, match="only follows the sensor"):
        judged(*run(HEATER, auto(PIDS["PI"], 0), load=LOAD), 5.0 * (ROW > 200))


@pytest.mark.parametrize("logged", [False, True])
@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("setpoint", [5.0 * (ROW // 200 % 2), 150.0 * (ROW > 0)], ids=["steps", "saturating"])
def test_a_set_point_change_is_excitation(setpoint, sign, logged):
    actuator, sensor = run(HEATER, auto(PIDS["PID"], setpoint))
    record = judged(sign * actuator, sensor, setpoint if logged else None)
    assert np.flatnonzero(np.diff(record.setpoint)).tolist() == np.flatnonzero(np.diff(setpoint)).tolist()
    assert controller_sign(record) == sign


@pytest.mark.parametrize("setpoint", [0 * ROW, 15.0 * (ROW // 200 % 2)], ids=["fixed", "steps"])
def test_a_time_proportioning_relay_is_judged_by_its_duty(setpoint):
    duty, sensor = run(HEATER, auto(PIDS["PI"], setpoint), load=5 * LOAD)
    rows = np.arange(20 * len(ROW))
    on = rows % 20 < np.repeat(np.clip(10 + duty / 3, 1, 19), 20)
    record = Record(rows / 20, 100.0 * on, np.interp(rows / 20, ROW, sensor))
    if setpoint.any():
        assert as_excited(record).setpoint is None
    else:
        with pytest.raises(AutotunerError, match="only follows the sensor"):
            as_excited(record)


def test_an_on_off_cycle_must_stand_clear_of_the_sensors_steps():
    assert judged(*run(HEATER, on_off(18, 22), step=0.25)).setpoint is None
    actuator, sensor = run(HEATER, on_off(100, 100), noise=0.5, step=4)
    with pytest.raises(AutotunerError, match="wider hysteresis"):
        judged(actuator[200:], sensor[200:])


STEPWISE = {
    "random": RANDOM.uniform(0, 20, len(ROW)),
    "prbs": np.repeat(RANDOM.choice([0.0, 20.0], len(ROW)), 3),
    "levels": np.repeat(RANDOM.uniform(0, 20, len(ROW)), 15),
    "square": 20 * (ROW // 3 % 2),
    "stairs": 5 * (ROW // 20),
}
SMOOTH = {"triangle": abs(ROW % 120 - 60), "chirp": 20 * np.sin(ROW**2 / 4000), "sine": 20 * np.sin(ROW / 9)}


@pytest.mark.parametrize("name", [*STEPWISE, *SMOOTH])
def test_an_open_loop_is_no_feedback_even_if_it_answers_within_the_row(name):
    actuator, sensor = run(MOTOR, lambda row, _: (STEPWISE | SMOOTH)[name][row], noise=0.3)
    assert judged(actuator, sensor).actuator.tolist() == actuator.tolist()
    late = judged(actuator[:-1], sensor[1:])
    assert late.setpoint is None
    if name in STEPWISE:  # each move then goes back to the row in which the sensor was read before it
        assert late.actuator[1:-1].tolist() == actuator[2:-1].tolist()
