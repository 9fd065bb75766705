import asyncio
from contextlib import ExitStack

import pytest

from autotuner_drivers.opcua import OpcUaDriver
from tests.peers.cable import Cable
from tests.peers.opcua_plc import NodePlc


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    with NodePlc(tmp_path_factory.mktemp("node-opcua")) as server:
        yield server


@pytest.fixture
def plc(server):
    server.tell(reset=True)
    return server


@pytest.fixture
def cable(plc):
    with Cable(plc.port) as cable:
        yield cable


@pytest.fixture
def wait():
    """Runs a coroutine on the test's one event loop."""
    with asyncio.Runner() as runner:
        yield runner.run


@pytest.fixture
def opened(wait):
    """Opens a driver on a `[driver]` section, until the test ends."""
    with ExitStack() as stack:

        def open_one(section):
            driver = OpcUaDriver(OpcUaDriver.Settings.model_validate(section))
            stack.callback(lambda: wait(driver.close()))
            wait(driver.open())
            return driver

        yield open_one
