"""The simulator's faults do what their keys say."""

import math

import numpy as np
import pytest
from pydantic import ValidationError

from autotuner_drivers.sim import SimSettings, on_the_bench
from sim_plants.heater import AMBIENT, Heater
from sim_plants.linear import Linear


def settings(**keys):
    return SimSettings(kind="sim", plant="linear", num=[1], den=[1], **keys)


def readings(commands, den=(1,), step=1.0, **keys):
    """Of a plant that by default just shows what reaches it, one step after each command."""
    bench, seen = on_the_bench(Linear([1], den), settings(**keys)), []
    for number, command in enumerate(commands):
        bench.write(number * step, command)
        seen.append(bench.read((number + 1) * step))
    return np.array(seen)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"backlash": 2}, [0, 2, 2, 2, -2]),
        ({"stiction": 2}, [0, 3, 3, 1, -3]),
        ({"stiction": 2, "slip": 0.5}, [0, 2, 2, 2, -2]),
        ({"deadzone": 1}, [0, 2, 1, 0, -2]),
        ({"doubling": 3}, np.expm1(math.log(2) / 3 * np.array([0.5, 3, 2, 1, -3])) * 3 / math.log(2)),
    ],
)
def test_wear(keys, expected):
    assert readings([0.5, 3, 2, 1, -3], **keys) == pytest.approx(expected)


def test_a_slow_actuator_ramps():
    assert readings([10] * 6, den=(1, 0), slew=2)[-1] == pytest.approx(25 + 10)


def test_a_relay_gives_its_duty_and_takes_a_new_one_only_as_a_cycle_begins():
    area = readings([25, 100, 100, 100, 50, 0, 0, 0], den=(1, 0), cycle=4, actuator_min=0, actuator_max=100)
    assert np.diff(area, prepend=0) == pytest.approx([100, 0, 0, 0, 100, 100, 0, 0], abs=1e-3)


def test_a_slow_sensor_holds_its_value_between_conversions():
    assert readings([1] * 7, den=(1, 0), refresh=2.5) == pytest.approx([0, 0, 2.5, 2.5, 5, 5, 5], abs=1e-4)


@pytest.mark.parametrize("keys", [("wander", "wander_time"), ("coloured_noise", "coloured_noise_time")])
def test_what_wanders_has_its_size_and_its_time_constant(keys):
    seen = readings([0] * 20_000, step=0.5, **dict(zip(keys, (3, 4), strict=True)))
    assert seen.std() == pytest.approx(3, rel=0.06)
    assert np.corrcoef(seen[8:], seen[:-8])[0, 1] == pytest.approx(1 / math.e, abs=0.05)


def test_spikes_dropouts_and_hum():
    seen = readings([0] * 5000, spikes=0.1, spike_size=7, dropouts=0.05, dropout_value=-127)
    assert [np.mean(seen == value) for value in (7, -7, -127)] == pytest.approx(
        [0.0475, 0.0475, 0.05], abs=0.01
    )
    assert np.isnan(readings([0] * 200, dropouts=0.5)).any()
    assert readings([0] * 4, hum=2, hum_period=4) == pytest.approx([2, 0, -2, 0], abs=1e-9)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"hum": 1}, "hum and hum_period go together"),
        ({"spike_size": 1}, "spikes and spike_size go together"),
        ({"dropouts": 2}, "less than or equal to 1"),
        ({"cycle": 2}, "needs actuator_min and actuator_max"),
        ({"backlash": 1, "stiction": 1}, "not both"),
    ],
)
def test_half_a_fault_is_refused(keys, said):
    with pytest.raises(ValidationError, match=said):
        settings(**keys)


def test_the_heater_rests_cold_and_comes_to_the_balance_that_it_would_rest_at():
    cold, hot = Heater(), Heater(40)
    assert cold.output == pytest.approx(AMBIENT)
    cold.advance(3000, 40)
    assert cold.output == pytest.approx(hot.output, abs=0.01)
    hot.advance(3000, 40, 0.5)
    assert hot.output < cold.output - 40
