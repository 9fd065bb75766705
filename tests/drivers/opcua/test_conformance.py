import pytest

from autotuner.conformance import Bench, DriverConformance
from tests.peers.opcua_plc import by_path


class TestOpcUa(DriverConformance):
    @pytest.fixture
    def bench(self, plc, cable):
        return Bench(
            plc.section(cable.port, timeout=1.5, signals={"door": by_path("Door")}),
            values=(20.004, 60),
            actuator=lambda: plc["Power"],
            sensor=lambda: plc["Temperature"],
            silence=cable.silence,
        )
