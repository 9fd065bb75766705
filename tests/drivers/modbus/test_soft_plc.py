"""The soft PLC keeps its gains as the rig's controller would."""

import asyncio

import pytest

from autotuner.core.control.pid import Pid
from autotuner_drivers.modbus.soft_plc import SoftPlc
from tests.peers.bench import Bench, rig_for
from tests.peers.registers import gains_rig, real


@pytest.mark.parametrize(
    ("gains", "changes", "key", "value"),
    [
        ({}, {"controller": {"target": "iec-61131"}}, "kp", -2),
        ({"kp": None, "pb": real(10)}, {"actuator": {"min": 25, "max": 55, "safe": 25}}, "pb", 50),
    ],
)
def test_its_registers_follow_the_rigs_description(gains, changes, key, value):
    rig = gains_rig(gains, **changes)

    async def shown():
        plant = Bench(rig_for())
        await plant.open()
        plc = SoftPlc(rig, rig.driver, plant, print)
        await plc.start(Pid(2, 100))
        return await plc.devices[1].read("holding", 10, 2)

    assert rig.driver.gains.places[key].decode(asyncio.run(shown())) == value
