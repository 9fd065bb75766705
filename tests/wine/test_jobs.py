"""The main jobs on Windows, against peers on Linux."""

import json
import socket
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

from tests.peers import command
from tests.peers.browser import chromium, tab
from tests.peers.daemon import Operator
from tests.peers.modbus_line import null_modem
from tests.peers.mosquitto import Listener, Mosquitto, free_port
from tests.peers.plc import REST_ACTUATOR, Plc, wait_until
from tests.wine.windows import FOLDER, PATIENCE, run, running, script, started

SLOW = {"lags": (2.0, 0.5), "delay": 0.3, "gains": (0.4, 2.4, 0.0)}  # so that a busy machine keeps up
RIG = {"spec": {"settling_time": 7}, "controller": {"sample_time": 0.08}}


@contextmanager
def com_port(path):
    link = FOLDER / "prefix" / "dosdevices" / "com12"
    link.unlink(missing_ok=True)
    link.symlink_to(path)
    try:
        yield "COM12"
    finally:
        link.unlink()


def test_a_simulated_rig_gets_the_gains_that_it_gets_on_linux_and_all_that_is_written_is_utf8(tmp_path):
    (tmp_path / "Prüfstand ω").mkdir()
    tuned = run("tune", "water-tanks", "--trace", "Prüfstand ω/t.csv", "--report", "Prüfstand ω/r.html")
    assert (tuned.status, "Plant at ωc" in tuned.out) == (0, True), tuned
    assert "ω" in (tmp_path / "Prüfstand ω" / "r.html").read_text("utf-8")
    kept, here = run("export", "water-tanks", "--json"), command.run("export", "water-tanks", "--json")
    assert (kept.status, kept.json) == (0, here.json)
    on_linux = command.run("tune", "water-tanks", "--json").json
    assert f"kp {on_linux['controller']['kp']:.3g}" in tuned.out
    fitted = run("fit", "Prüfstand ω/t.csv", "--json", "--settling-time", "100")
    assert fitted.json["model"]["num"][-1] == pytest.approx(on_linux["model"]["num"][-1], rel=0.2)


def test_a_modbus_tcp_rig_is_tuned_applied_published_and_rolled_back(tmp_path):
    with Plc(**SLOW) as plc, Mosquitto(tmp_path) as broker, Listener(broker.port) as listener:
        plc.rig_file(tmp_path, **RIG)
        before = plc.gains
        assert run("check", "plc.toml", "--duration", "1").status == 0
        tuned = run("tune", "plc.toml", "--apply", "--json", "--mqtt", broker.url, "--node", "lab")
        assert (tuned.status, tuned.json["meets_spec"]) == (0, True), tuned
        model = tuned.json["model"]
        assert model["num"][-1] / model["den"][-1] == pytest.approx(plc.gain, rel=0.2)
        assert listener.first("autotuner/lab/plc/result")["controller"] == tuned.json["controller"]
        assert plc.gains[0] == pytest.approx(tuned.json["controller"]["kp"], rel=1e-3)
        assert (run("rollback", "plc.toml").status, plc.gains, plc.manual) == (0, before, False)


def test_a_program_tunes_on_the_default_loop(tmp_path):
    with Plc(**SLOW) as plc:
        plc.rig_file(tmp_path, **RIG)
        ended = script("""
import asyncio, autotuner
async def main():
    for rig in ("water-tanks", "plc.toml"):
        print(type(asyncio.get_running_loop()).__name__, (await autotuner.tune(autotuner.load_rig(rig))).meets_spec)
asyncio.run(main())
""")
    assert ended.out == "ProactorEventLoop True\n" * 2, ended


def test_the_daemon_serves_through_its_own_broker_outlasts_sleep_and_hands_back_as_the_console_closes(
    tmp_path,
):
    port = free_port()
    with Plc(watchdog=1e9, **SLOW) as plc:
        plc.rig_file(tmp_path, **RIG)
        with started("serve", "plc.toml", "water-tanks", "--port", port, "--node", "lab") as daemon:
            assert any("serving" in line for line in daemon.popen.stderr)
            at_it = ("--mqtt", f"mqtt://127.0.0.1:{port}", "--node", "lab", "--json")
            assert run("send", "water-tanks", *at_it).json["meets_spec"]
            with Operator(port) as operator:
                first = operator.order("plc", "tune")["run"]
                plc.until_excited(PATIENCE)
                daemon.suffer("sleep")
                assert (daemon.line(), plc.manual) == ("asleep", False)
                assert operator.result("plc", first)["outcome"] == "aborted"
                operator.until_state("plc", "idle")
                plc.writes.clear()
                operator.order("plc", "tune")
                plc.until_excited(PATIENCE)
                assert running("autotuner.daemon.embedded") == 1
                daemon.suffer("close")
                daemon.ended()
        assert (plc.manual, plc.actuator_writes[-1]) == (False, pytest.approx(REST_ACTUATOR, abs=2))
    assert running("autotuner.") == 0


def test_an_idle_daemon_stops_at_ctrl_c_and_a_killed_one_leaves_no_child():
    for act, status in (("ctrl-c", 0), ("kill", 1)):
        with started("serve", "water-tanks", "--port", free_port()) as daemon:
            assert any("serving" in line for line in daemon.popen.stderr)
            wait_until(lambda: running("autotuner.") == 2)
            daemon.suffer(act)
            ended = daemon.ended()
        assert (ended.status, "KeyboardInterrupt" in ended.err, running("autotuner.")) == (status, False, 0)


def test_simulate_serves_modbus_tcp_once_on_a_port_and_says_what_to_do_for_a_serial_device():
    port = free_port()
    with started("simulate", "--port", port, "--write", "rig.toml", "--json") as device:
        assert json.loads(device.line())["outcome"] == "done"
        assert run("check", "rig.toml", "--duration", "1", "--json").json["outcome"] == "done"
        assert run("simulate", "--port", port, "--json").json["error"]["code"] == "cannot_serve"
        device.suffer("ctrl-c")
        assert device.ended().status == 0
    for protocol in ("serial", "modbus-rtu"):
        refused = run("simulate", "--as", protocol)
        assert (refused.status, "--as modbus-tcp" in refused.err) == (1, True)


def test_opc_ua_is_rehearsed_with_its_security(tmp_path):
    url, quick = f"opc.tcp://127.0.0.1:{free_port()}", ("--settling-time", "7", "--sample-time", "0.1")
    assert run("init", "rig.toml", "--driver", "opcua", "--url", url, *quick).status == 0
    with started("simulate", "rig.toml", "--json") as device:
        assert json.loads(device.line())["outcome"] == "done"
        tuned = run("tune", "rig.toml", "--json", "--apply")
        assert (tuned.status, tuned.json["applied"]) == (0, True), tuned
        assert run("rollback", "rig.toml").status == 0


def test_the_live_page_shows_and_aborts_a_tune_and_ends_with_it(tmp_path):
    with Plc(**SLOW) as plc, chromium() as browser:
        plc.rig_file(tmp_path, **RIG | {"spec": {"settling_time": 20}})
        with started("tune", "plc.toml", "--json", "--web", "--web-port", 0) as tuner:
            url = next(line for line in tuner.popen.stderr if "live page is at" in line).split()[-1]
            with tab(browser, url) as page:
                expect(page.locator("#sensor-now")).to_contain_text("degC")
                plc.until_excited(PATIENCE)
                page.click("#abort")
                expect(page.locator("#verdict")).to_contain_text("aborted")
            assert (tuner.ended().status, plc.manual) == (1, False)
    assert running("autotuner.") == 0


def test_the_sketchs_protocol_is_tuned_on_a_com_port(tmp_path):
    with command.started(
        "simulate", "--as", "serial", "--link", "port", "--write", "rig.toml", "--json"
    ) as device:
        assert json.loads(device.stdout.readline())["outcome"] == "done"
        with com_port(tmp_path / "port") as port:
            rig = tmp_path / "rig.toml"
            rig.write_text(rig.read_text().replace(str(tmp_path / "port"), port))
            tuned = run("tune", "rig.toml", "--json")
        assert (tuned.status, tuned.json["meets_spec"]) == (0, True), tuned
    assert "COM12: no such port" in run("tune", "rig.toml").out


def test_modbus_rtu_is_tuned_on_a_com_port(tmp_path):
    with null_modem(tmp_path) as ends, Plc(serial=ends, **SLOW) as plc, com_port(ends[1]) as port:
        plc.rig_file(tmp_path, driver={"url": f"rtu://{port}?baud=115200&parity=N"}, **RIG)
        tuned = run("tune", "plc.toml", "--json")
        assert (tuned.status, tuned.json["meets_spec"], plc.manual) == (0, True, False), tuned


@pytest.mark.parametrize("runner", ["asyncio", "event_loop"])
def test_a_silent_connection_is_reset_so_that_no_old_write_follows_a_new_one(tmp_path, runner):
    program = f"""
import asyncio, autotuner
from autotuner.core.system import event_loop
print({runner}.run(autotuner.tune(autotuner.load_rig("plc.toml"))).error.code)
"""
    with socket.create_server(("127.0.0.1", 0)) as silent:
        Plc(port=silent.getsockname()[1]).rig_file(tmp_path, **RIG)
        assert script(program).out == "link_lost\n"
        with silent.accept()[0] as link:
            assert link.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)  # an orderly close leaves none


def test_a_program_is_refused_if_and_only_if_its_clock_is_too_coarse(tmp_path):
    Plc(port=free_port()).rig_file(tmp_path, controller={"sample_time": 0.02})
    ended = script("""
import asyncio, sys, autotuner
from autotuner.core.system import event_loop
print(sys.version_info < (3, 13))
for runner in (asyncio, event_loop):
    print(runner.run(autotuner.tune(autotuner.load_rig("plc.toml"))).error.code)
""")
    old, *codes = ended.out.split()
    assert codes == ["unsupported" if old == "True" else "unreachable", "unreachable"]
