import errno
import hashlib
import os
import socket
import stat
import subprocess
import sys
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from autotuner.core.device import mutex
from autotuner.core.system import file_lock, socket_lock

HOLD = """
import importlib, sys
with importlib.import_module(sys.argv[1]).held(sys.argv[2]):
    print(flush=True)
    input()
"""
of_each_kind = pytest.mark.parametrize("lock", [socket_lock, file_lock])


@pytest.fixture
def key():
    return f"autotuner-test-{uuid.uuid4()}"


@of_each_kind
def test_a_lock_binds_another_process_and_dies_with_its_own(lock, key, tmp_path):
    command, pipes = (
        [sys.executable, "-c", HOLD, lock.__name__, key],
        {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE},
    )
    with subprocess.Popen(command, env=os.environ | {"TMPDIR": str(tmp_path)}, **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(OSError) as refusal, lock.held(key):
            pass
        assert (refusal.value.errno, lock.is_held(key)) == (errno.EADDRINUSE, True)
        holder.kill()
    assert not lock.is_held(key)
    with lock.held(key):
        assert lock.is_held(key)
    assert not lock.is_held(key)


@of_each_kind
def test_of_many_who_keep_taking_a_lock_never_two_have_it(lock, key):
    inside, counts = [], []

    def contend(_):
        for _ in range(300):
            with suppress(OSError), lock.held(key):
                inside.append(threading.get_ident())
                time.sleep(0)
                counts.append(len(inside))
                inside.pop()

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(contend, range(4)))
    assert set(counts) == {1}


def test_a_lock_file_is_for_every_user_follows_no_link_and_is_not_left(key, tmp_path, monkeypatch):
    monkeypatch.setattr(file_lock, "_FOLDER", tmp_path)
    umask = os.umask(0o077)
    try:
        with file_lock.held(key):
            assert (tmp_path / key).stat().st_mode & stat.S_IROTH
    finally:
        os.umask(umask)
    assert not (tmp_path / key).exists()
    (tmp_path / key).symlink_to(tmp_path / "elsewhere")
    with pytest.raises(OSError, match="symbolic links"), file_lock.held(key):
        pass


def test_the_first_release_is_kept_out(key):
    with mutex.held(key), socket.socket(socket.AF_UNIX) as released, pytest.raises(OSError, match="in use"):
        assert mutex.holder(key) == "another run in this process"
        released.bind(f"\0autotuner-{hashlib.sha256(key.encode()).hexdigest()}")
