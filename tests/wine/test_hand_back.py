"""However Windows ends a run, the plant is handed back. The PLC has no watchdog to do that for us."""

import pytest

from tests.peers.plc import ACTUATOR, REST_ACTUATOR, SAFE, Plc, wait_until
from tests.wine.windows import PATIENCE, python, run, running, started

WORKER = "autotuner.runtime.workers"
START = """
import asyncio, threading, autotuner
def tune():
    return autotuner.tune(autotuner.load_rig("plc.toml"))
"""
WAYS = {
    "main": "asyncio.run(tune()); print('went on', flush=True)",
    "thread": "(other := threading.Thread(target=lambda: asyncio.run(tune()))).start(); other.join(); print('went on')",
    "again": "asyncio.run(tune()); asyncio.run(tune())",
}


@pytest.fixture
def plc(tmp_path):
    with Plc(watchdog=1e9) as plc:
        plc.rig_file(tmp_path, spec={"settling_time": 4}, controller={"sample_time": 0.1})
        yield plc


def as_found(plc):
    return (plc.manual, plc.actuator_writes[-1]) == (False, pytest.approx(REST_ACTUATOR, abs=0.5))


def goes_on(plc):
    before = len(plc.actuator_writes)
    wait_until(lambda: len(plc.actuator_writes) > before + 10)
    return plc.manual


@pytest.mark.parametrize("act", ["ctrl-c", "ctrl-break", "close", "log off", "taskkill"])
def test_the_command_hands_back_and_reports(plc, act):
    with started("tune", "plc.toml", "--json") as process:
        plc.until_excited(PATIENCE)
        assert running(WORKER) == 1
        process.suffer(act)
        process.suffer(act)
        ended = process.ended()
    assert as_found(plc)
    assert (ended.status, ended.json["outcome"], running(WORKER)) == (1, "aborted", 0)
    assert "KeyboardInterrupt" not in ended.err  # as the worker would say


@pytest.mark.parametrize("act", ["ctrl-c", "ctrl-break"])
@pytest.mark.parametrize("way", ["main", "thread"])
def test_in_a_program_a_key_waits_for_the_hand_back_and_then_takes_its_course(plc, way, act):
    with python("-c", START + WAYS[way]) as process:
        plc.until_excited(PATIENCE)
        process.suffer(act)
        ended = process.ended()
    assert as_found(plc)
    assert (ended.out, bool(ended.status), "KeyboardInterrupt" in ended.err) == ("", True, act == "ctrl-c")


@pytest.mark.parametrize(("way", "act"), [("main", "close"), ("thread", "log off"), ("again", "taskkill")])
def test_a_program_is_ended_only_after_the_hand_back_and_takes_no_further_plant(plc, way, act):
    with python("-c", START + WAYS[way]) as process:
        plc.until_excited(PATIENCE)
        process.suffer(act)
        process.ended()
    assert as_found(plc)
    assert [write.words for write in plc.writes if write.table == "coil"].count((1,)) == 1


def test_sleep_waits_for_the_hand_back_and_a_cancelled_log_off_stops_nothing(plc):
    with started("tune", "plc.toml", "--json") as process:
        plc.until_excited(PATIENCE)
        process.suffer("cancel logging off")
        assert goes_on(plc)
        process.suffer("sleep")
        while process.line() != "asleep":
            pass
        assert as_found(plc)
        assert "going to sleep" in process.ended().err


@pytest.mark.parametrize("acts", [["close"], ["ctrl-c", "log off"]], ids=" then ".join)
def test_an_actuator_that_is_too_slow_to_get_home_in_time_goes_to_safe(plc, tmp_path, acts):
    slow = {"max_rate": 0.5, "operating_point": 60}
    plc.rig_file(tmp_path, actuator=slow, spec={"settling_time": 4}, controller={"sample_time": 0.1})
    with started("tune", "plc.toml", "--json") as process:
        wait_until(lambda: plc.manual and plc.actuator > REST_ACTUATOR + 4, PATIENCE)
        for act in acts:
            process.suffer(act)
        ended = process.ended()
    assert (plc.manual, plc.actuator_writes[-1], ended.json["error"]["code"]) == (False, SAFE, "interrupted")


def test_a_second_process_is_refused_and_a_killed_run_is_recovered(plc, tmp_path):
    plc.rig_file(tmp_path, spec={"settling_time": 60}, controller={"sample_time": 0.1})
    with started("tune", "plc.toml") as first:
        plc.until_excited(PATIENCE)
        refused = run("tune", "plc.toml", "--json")
        assert (refused.json["error"]["code"], goes_on(plc)) == ("busy", True)
        first.suffer("kill")
        first.ended()
    assert (plc.manual, running(WORKER)) == (True, 0)
    before = len(plc.actuator_writes)
    with started("tune", "plc.toml") as second:
        wait_until(lambda: not plc.manual, PATIENCE)
        assert plc.actuator_writes[before] == SAFE
        second.suffer("ctrl-c")
        second.ended()
    assert "interrupted" in run("history").out


def test_after_a_kill_an_operators_value_within_the_band_is_left_alone(plc):
    with started("tune", "plc.toml") as first:
        plc.until_excited(PATIENCE)
        first.suffer("kill")
        first.ended()
    theirs = plc.holding[ACTUATOR] = round(
        100 * (REST_ACTUATOR + (5 if plc.actuator < REST_ACTUATOR else -5))
    )
    run("tune", "plc.toml", "--max-time", "0.1")
    assert (plc.manual, plc.holding[ACTUATOR]) == (True, theirs)
