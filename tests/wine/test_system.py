"""What `core/system` does on Windows, where no job shows it."""

from tests.wine.windows import python, script


def test_ctrl_c_wakes_a_loop_that_has_no_timer():
    program = """
import asyncio
from autotuner.core.system import event_loop
async def main():
    asyncio.get_running_loop().call_soon(lambda: print(flush=True))
    await asyncio.Event().wait()
event_loop.run(main())
"""
    with python("-c", program) as process:
        process.line()
        process.suffer("ctrl-c")
        assert "KeyboardInterrupt" in process.ended().err


def test_a_file_that_a_reader_has_open_is_replaced_and_removed_once_it_is_closed():
    ended = script("""
import pathlib, threading
from autotuner.store.files import remove_durably, write_durably
path = pathlib.Path("holds", "one.json")
write_durably(path, "old")
for change in (lambda: write_durably(path, "ω"), lambda: remove_durably(path)):
    threading.Timer(0.2, path.open().close).start()
    change()
    print(path.exists() and path.read_bytes())
""")
    assert ended.out.split() == [str("ω".encode()), "False"]


def test_every_name_of_a_com_port_is_one_lock():
    ended = script(r"""
from autotuner.core.device.address import spellings
print(*{spellings(port + "#1")[0] for port in ("COM12", "com12", r"\\.\COM12", "COM12:")}, *spellings("COM1#1"))
""")
    assert ended.out.split() == ["COM12#1", "COM1#1"]


def test_a_worker_gives_way():
    ended = script("""
import functools, subprocess
from autotuner.runtime.workers import Workers
ask = "(kernel := __import__('ctypes').windll.kernel32).GetPriorityClass(__import__('ctypes').c_void_p(-1))"
with Workers() as workers:
    print(workers.submit(functools.partial(eval, ask, {})).result() == subprocess.BELOW_NORMAL_PRIORITY_CLASS)
""")
    assert ended.out == "True\n"


def test_the_state_folder_is_among_the_users_local_data(monkeypatch):
    monkeypatch.setenv("AUTOTUNER_STATE_DIR", "")
    ended = script("from autotuner.core.system.folder import state_dir; print(state_dir())")
    assert ended.out.endswith("\\AppData\\Local\\autotuner\n")


def test_progress_reaches_a_console_unspoilt_and_a_worker_starts_beside_it():
    ended = script("""
import ctypes, msvcrt, os, sys
from autotuner.cli import output
from autotuner.cli.unblocked import unblocked_stderr
from autotuner.runtime.workers import Workers
os.dup2(os.open("CONOUT$", os.O_RDWR), 2)
sys.stderr = open(2, "w", encoding="utf-8")
with unblocked_stderr(), Workers() as workers:
    output.note(f"ω 50 °C {sys.stderr.isatty()} {workers.submit(int).result()}")
console, shown = ctypes.c_void_p(msvcrt.get_osfhandle(2)), ctypes.create_unicode_buffer(40)
ctypes.windll.kernel32.ReadConsoleOutputCharacterW(console, shown, 39, 0, ctypes.byref(ctypes.c_ulong()))
print(ascii(shown.value.strip()))
""")
    assert ended.out.strip() == ascii("ω 50 °C True 0")


def test_a_reader_that_has_left_is_no_error():
    ended = script("""
import subprocess, sys
child = subprocess.Popen([sys.executable, "-m", "autotuner", "--version"], stdout=subprocess.PIPE)
child.stdout.close()
print(child.wait())
""")
    assert (ended.out, ended.err) == ("0\n", "")


def test_workers_that_are_shut_down_while_they_start_hold_nothing_up():
    ended = script("""
import time
from autotuner.runtime.workers import Workers
for delay in range(0, 60, 3):
    with Workers() as workers:
        workers.submit(int)
        time.sleep(delay / 1000)
print("through")
""")
    assert ended.out == "through\n"


def test_no_command_waits_for_a_person_at_nul():
    ended = script("""
import subprocess, sys
from autotuner.core.system.streams import is_attended
print(is_attended(open("CONIN$")))
for command in ("init rig.toml", "tune mass-spring-damper --web --web-port 0"):
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL}
    print(subprocess.run([sys.executable, "-m", "autotuner", *command.split()], timeout=120, **streams).returncode)
""")
    assert ended.out.split() == ["True", "0", "0"], ended
