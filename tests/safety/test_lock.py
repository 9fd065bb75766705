import asyncio
import os
import subprocess
import sys
from contextlib import contextmanager

import pytest

from autotuner.core.device import mutex
from autotuner.core.device.plugins import create_driver
from autotuner.core.errors import AutotunerError
from autotuner.core.rigfile.rig import Rig
from autotuner.core.system import file_lock, socket_lock
from autotuner.safety.lock import Lock, locked
from tests.peers.mosquitto import free_port
from tests.peers.plc import SETPOINT, Plc

HOLD = """
import asyncio, sys
from autotuner.safety.lock import Lock
asyncio.run((lock := Lock(sys.argv[1])).acquire())
print(flush=True)
input()
"""


@contextmanager
def holding(lock):
    asyncio.run(lock.acquire())
    yield
    lock.release()


def is_busy(name):
    try:
        with holding(name if isinstance(name, Lock) else Lock(name)):
            return False
    except AutotunerError as error:
        assert error.code == "busy"
        return True


def test_a_claim_binds_a_process_with_other_folders_and_dies_with_it(tmp_path):
    name = f"{tmp_path}/port#Q1"
    elsewhere = os.environ | {"AUTOTUNER_STATE_DIR": str(tmp_path / "other"), "TMPDIR": str(tmp_path)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLD, name], env=elsewhere, **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(AutotunerError, match=f"port Q1 is being driven by process {holder.pid}"):
            asyncio.run(Lock(name).acquire())
        holder.kill()
    assert not is_busy(name)


@pytest.mark.parametrize("host", ["localhost", "LOCALHOST", "127.0.0.1", "[::1]", "[::ffff:127.0.0.1]"])
def test_names_of_one_host_are_one(host, tmp_path):
    with holding(Lock(f"tcp://127.0.0.1:502#{tmp_path}")):
        assert is_busy(f"tcp://{host}:502#{tmp_path}")
        assert not is_busy(f"tcp://{host}:503#{tmp_path}")
        assert not is_busy(f"tcp://{host}:502#{tmp_path} and another")
    assert not is_busy(f"tcp://{host}:502#{tmp_path}")


@pytest.mark.parametrize("kind", [socket_lock, file_lock])
def test_a_link_is_its_port(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(mutex, "lock", kind)
    (tmp_path / "by-id").symlink_to(tmp_path / "ttyUSB0")

    with holding(Lock(f"{tmp_path}/ttyUSB0")):
        assert is_busy(f"{tmp_path}/by-id")
    assert not is_busy(f"{tmp_path}/by-id")


def test_a_driver_without_a_physical_actuator_claims_nothing():
    with holding(Lock(None)):
        assert not is_busy(None)


def test_rigs_on_one_plc_exclude_each_other_only_where_they_would_write_the_same_thing():
    plc = Plc(port=free_port())

    def lock(actuator, manual, experiment="open-loop"):
        actuator = {"table": "holding", "address": actuator, "type": "uint16"}
        keys = {"actuator": actuator, "manual": {"table": "holding", "address": 7, "bit": manual}}
        keys["setpoint"] = actuator | {"address": SETPOINT} if actuator["address"] != SETPOINT else None
        rig = Rig.model_validate(plc.rig(full=False, driver=keys, tuning={"experiment": experiment}))
        return locked(create_driver(rig.driver), rig)

    with holding(lock(1, 0, "closed-loop")):
        assert not is_busy(lock(2, 1))
        assert is_busy(lock(2, 0))  # one mode
        assert is_busy(lock(2, 1, "closed-loop"))  # one set-point
        assert is_busy(lock(SETPOINT, 1))  # the outer loop of a cascade
