"""The same small log as firmware prints it, as historians export it, and as MATLAB and LabVIEW save it."""

import datetime as dt
import pickle

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from autotuner.core.errors import UsageError
from autotuner.logs.hints import Hints
from autotuner.logs.recording import Columns, read_recording
from autotuner.logs.response_table import read_response
from tests.logs.test_recording import COLUMNS, LEVEL, NOON, TIME, VALVE, assert_whole, read


def printed(pattern, before="", between=""):
    lines = (
        pattern.format(t=t, ms=round(1000 * t), at=NOON + dt.timedelta(seconds=t), u=u, y=y)
        for t, u, y in zip(TIME, VALVE, LEVEL, strict=True)
    )
    return before + "".join(f"{line}\n{between * (k % 7 == 3)}" for k, line in enumerate(lines))


PRINTED = {
    "plotter": printed("seconds:{t} Valve:{u} Level:{y}"),
    "commas": printed("millis:{ms},Valve:{u},Level:{y}", "Booting v1.2\nKp=2\n", "WiFi lost, retry 3 of 5\n"),
    "spaces and units": printed("Time: {ms} ms\tValve: {u} %\tLevel: {y} cm"),
    "equals": printed("t={ms}ms; Valve = {u}; Level = {y}°C"),
    "words ahead": printed("[ctl] time (s): {t} | Inlet Valve: {u} | Tank Level: {y}"),
    "a line each": printed("millis: {ms}\nValve: {u}\nLevel: {y}"),
    "serial monitor": printed("{at:%H:%M:%S}.000 -> Valve:{u} Level:{y}", between="00:00:00.000 -> hello\n"),
    "leading time": printed("[{t:8.3f}] Valve={u} Level={y}"),
    "decimal commas": printed("seconds={t}; Valve={u}; Level={y}").replace(".", ","),
    "colours and noise at the start": printed(
        "\x1b[0;32m[{at:%H:%M:%S}][D]: Valve={u} Level={y}\x1b[0m", "\0\0ÿ\n"
    ),
    "a named stamp": printed("level=info time={at:%Y-%m-%dT%H:%M:%S} Valve={u} Level={y}"),
    "json lines": printed('{{"seconds": {t}, "Valve": {u}, "Level": {y}}}'),
}


@pytest.mark.parametrize("name", PRINTED)
def test_names_with_values_read_as_columns(tmp_path, name):
    assert_whole(read(tmp_path, PRINTED[name]))


def test_a_value_that_is_printed_only_when_it_changes_holds(tmp_path):
    lines = printed("Level: {y}").splitlines(keepends=True)
    content = "".join([lines[0], "Valve: 20.5\n", *lines[1:11], "Valve: 1250.25\n", *lines[11:]])
    assert_whole(read(tmp_path, content, sample_time=10))


def test_a_table_with_remarks_stays_a_table(tmp_path):
    assert_whole(read(tmp_path, printed("{t},{u},{y},mode=1", "Time,Valve,Level,Remark\n")))


def test_klipper(tmp_path):
    content = printed(
        "Stats {t:.1f}: gcodein=0  mcu: mcu_awake=0.002 freq=72000123 heater_bed: target=60 temp={y} pwm={u} "
        "sysload=0.11 extruder: target=0 temp=21.0 pwm=0.000",
        before="[extruder]\n" + "".join(f"option_{k} = {k}\n" for k in range(700)),
        between="Dumping send queue 100 messages\n",
    )
    recording = read(tmp_path, content, Columns("heater_bed.pwm", "heater_bed.temp"))
    assert_whole(recording)
    assert (set(recording.record.setpoint), recording.guesses) == ({60}, ())
    with pytest.raises(UsageError, match=r"one of heater_bed\.pwm, extruder\.pwm"):
        read(tmp_path, content, Columns("pwm", "temp"))


@pytest.mark.parametrize("start", ["", "{at:%Y-%m-%d %H:%M:%S},000 - Recv: "])
def test_marlin(tmp_path, start):
    report = start + "ok T:{y} /200.00 B:21.00 /0.00 @:{u} B@:0"
    content = printed(report, between="echo:busy: processing\nX:1.00 Y:2.00\n").replace("ok ", "", 20)
    recording = read(tmp_path, content, Columns("@", "T"), sample_time=None if start else 10)
    assert_whole(recording)
    assert set(recording.record.setpoint) == {200}


def test_home_assistant_holds_each_state_until_it_changes(tmp_path):
    def state(entity, value, second):
        return f"{entity},{value},{NOON + dt.timedelta(seconds=second):%Y-%m-%dT%H:%M:%S.%f}Z\n"

    others = [state("sensor.door", "closed", second) for second in range(700)]
    readings = [state("sensor.room", 20 + k, 60 * k) for k in (0, 1, 2, 3, 7, 8, 9)]
    moves = [state("switch.heater", *each) for each in (("off", 0), ("unavailable", 50), ("on", 120.2))]
    content = "".join(["entity_id,state,last_changed\n", *moves, *readings, *others])
    record = read(tmp_path, content, Columns("switch.heater", "room")).record
    assert record.time.tolist() == list(range(0, 600, 60))
    assert record.actuator.tolist() == [0, 0, *[1] * 8]
    assert record.sensor.tolist() == [20, 21, 22, 23, 23, 23, 23, 27, 28, 29]
    late = "".join(["entity_id,state,last_changed\n", *others, *moves, *readings])
    assert read(tmp_path, late, Columns("heater", "room")).record.sensor.tolist() == record.sensor.tolist()
    with pytest.raises(UsageError, match=r"no tag 'sensor\.rom' \(did you mean sensor\.room\?\)"):
        read(tmp_path, content, Columns("heater", "sensor.rom"))


TAGGED = {
    "by time": printed("{at},LIC1.Valve,{u},Good\n{at},LIC1.Level,{y},Good", "Timestamp,Tag,Value,Quality\n"),
    "stamped apart": printed("{at}.020;Valve;{u}\n{at}.000;Level;{y}", "When;Point;Wert\n"),
    "with a unit": printed("Valve,%,{t},{u}\nLevel,cm,{t},{y}", "Name,Unit,Time (s),Val\n"),
    "typed two ways": printed("Valve,{at},{u}\nLevel,{at},{y}", "Tag,Time,Value\n").replace(
        "Level", "LEVEL", 3
    ),
    "spreadsheet days": "Time,Tag,Value\n"
    + "".join(
        f"{45353.5 + t / 86400:.10f},{tag},{value}\n"
        for t, *values in zip(TIME, VALVE, LEVEL, strict=True)
        for tag, value in zip(("Valve", "Level"), values, strict=True)
    ),
    "a first row without a value": printed(
        "Valve,{u},{at}\nLevel,{y},{at}", f"entity,state,time\nLevel,,{NOON}\n"
    ),
    "no header": printed("Valve,{at},{u}\nLevel,{at},{y}"),
    "an attribute": printed(
        "Valve,{u},{at},\nclimate.tank,heat,{at},{y}", "entity_id,state,last_changed,Level\n"
    ),
}


@pytest.mark.parametrize("name", TAGGED)
def test_a_row_for_each_tag(tmp_path, name):
    assert_whole(read(tmp_path, TAGGED[name]))


def scope():
    signals = np.array(
        [(VALVE[:, None], "Valve"), (LEVEL[:, None], "Level")], [("values", "O"), ("label", "O")]
    )
    return {"scope": {"time": TIME, "signals": signals}}


@pytest.mark.parametrize(
    ("variables", "columns", "options"),
    [
        ({"t": TIME, "Valve": VALVE, "Level": LEVEL, "note": "run 3"}, COLUMNS, {"do_compression": True}),
        ({"t": TIME, "Valve": VALVE, "Level": LEVEL}, COLUMNS, {"format": "4"}),
        ({"Ts": 10, "Valve": VALVE, "Level": LEVEL}, COLUMNS, {}),
        ({"old": {"t": 2 * TIME}, "run": {"t": TIME, "Valve": VALVE, "Level": LEVEL}}, COLUMNS, {}),
        ({"data": np.c_[TIME, VALVE, LEVEL]}, Columns("2", "data(:,3)"), {}),
        ({"data": np.array([TIME, VALVE, LEVEL])}, Columns("2", "3"), {}),
        (scope(), COLUMNS, {}),
    ],
)
def test_matlab(tmp_path, variables, columns, options):
    savemat(tmp_path / "log.mat", variables, **options)
    assert_whole(read_recording(tmp_path / "log.mat", columns, Hints()))


def test_matlab_7_3(tmp_path):
    path = tmp_path / "log.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in (("t", TIME), ("Valve", VALVE), ("Level", LEVEL)):
            file.create_dataset(name, data=values[None]).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert_whole(read_recording(path, COLUMNS, Hints()))


def test_a_complex_response_from_matlab(tmp_path):
    gain = 1 / (1 + 1j * TIME[1:])
    savemat(tmp_path / "bode.mat", {"omega": TIME[1:], "G": gain})
    assert [each.gain for each in read_response(tmp_path / "bode.mat", Hints()).points] == pytest.approx(gain)


@pytest.mark.parametrize(
    ("variables", "kept", "words"),
    [
        ({"name": "text"}, None, "no two arrays"),
        ({"Ts": 1, "Valve": VALVE, "Level": LEVEL[:30]}, None, "40 and 30 values"),
        ({"t": TIME[:30], "Valve": VALVE, "Level": LEVEL}, None, "30 values"),
        ({"t": TIME, "Valve": VALVE, "Level": LEVEL}, 300, "not a MATLAB file that can be read"),
    ],
)
def test_a_matlab_file_that_cannot_be_used_says_why(tmp_path, variables, kept, words):
    savemat(path := tmp_path / "log.mat", variables)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(UsageError, match=words):
        read_recording(path, COLUMNS, Hints())


def measurement(x_columns="One", segments=1, separator="Tab", decimal="."):
    gap = [""] * (x_columns == "Multi")
    lines = [["LabVIEW Measurement", ""], ["Separator", separator], ["Decimal_Separator", "."]]
    lines += [["X_Columns", x_columns], ["***End_of_Header***", ""]]
    for part in np.split(np.arange(len(TIME)), segments):
        start = NOON + dt.timedelta(seconds=TIME[part[0]])
        header = {"Samples": len(part), "Date": f"{start:%Y/%m/%d}", "Time": f"{start:%H:%M:%S}.25"}
        header |= {"Y_Unit_Label": "V", "X_Dimension": "Time", "X0": "0.0E+0", "Delta_X": "10.000000"}
        lines += [["", ""], ["Channels", 2, *gap, "", *gap, ""]]
        lines += [[key, value, *gap, value, ""] for key, value in header.items()]
        lines += [
            ["***End_of_Header***", ""],
            ["X_Value", "Valve", *["X_Value"] * len(gap), "Level", "Comment"],
        ]
        for k in part:
            x = "" if x_columns == "No" else TIME[k] - TIME[part[0]]
            lines.append([x, VALVE[k], *[x] * len(gap), LEVEL[k]])
    joint = {"Tab": "\t", "Comma": ","}[separator]
    return "".join(joint.join(map(str, line)) + "\r\n" for line in lines).replace(".", decimal)


@pytest.mark.parametrize("x_columns", ["No", "One", "Multi"])
@pytest.mark.parametrize(
    "options", [{}, {"segments": 4}, {"segments": 40}, {"separator": "Comma"}, {"decimal": ","}]
)
def test_labview(tmp_path, x_columns, options):
    recording = read(tmp_path, measurement(x_columns, **options))
    assert_whole(recording)
    assert not recording.guesses


def test_labview_with_spaces_at_the_ends_of_lines(tmp_path):
    assert_whole(read(tmp_path, measurement().replace("\r\n", " \r\n")))


def test_a_pickle_beside_a_labview_file_is_left_alone(tmp_path):
    (tmp_path / "log.lvm").write_text(measurement(), newline="")
    (tmp_path / "log.lvm.pkl").write_bytes(pickle.dumps({"Segments": 0}))
    assert_whole(read_recording(tmp_path / "log.lvm", COLUMNS, Hints()))


def test_a_labview_file_that_was_cut_short_says_so(tmp_path):
    with pytest.raises(UsageError, match="not a LabVIEW measurement file that can be read"):
        read(tmp_path, measurement()[:150])
