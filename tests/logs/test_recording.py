"""One small log, saved in many ways."""

import datetime as dt

import numpy as np
import openpyxl
import pytest

from autotuner.core.errors import UsageError
from autotuner.logs import source
from autotuner.logs.hints import Hints
from autotuner.logs.recording import Columns, read_recording

TIME = 10.0 * np.arange(40)
VALVE = np.where(TIME < 100, 20.5, 1250.25)
LEVEL = np.round(-3 + 0.37 * np.arange(40) % 5, 2)
COLUMNS = Columns("Valve", "Level")
NOON = dt.datetime(2024, 3, 2, 23, 57)


def rows(stamp="{:g}".format, number="{:g}".format):
    return [[stamp(t), number(u), number(y)] for t, u, y in zip(TIME, VALVE, LEVEL, strict=True)]


def text(body=None, separator=",", header=("Time", "Valve", "Level"), before="", after=""):
    lines = [*([header] if header else []), *(body or rows())]
    return before + "".join(separator.join(row) + "\n" for row in lines) + after


def dated(pattern, start=NOON):
    return rows(lambda t: (start + dt.timedelta(seconds=t)).strftime(pattern))


def comma(value):
    return f"{value:g}".replace(".", ",")


def read(folder, content, columns=COLUMNS, sample_time=None, **hints):
    path = folder / "log.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_recording(path, columns, Hints(**hints), sample_time)


def assert_whole(recording):
    record = recording.record
    assert record.time == pytest.approx(TIME, abs=1e-3)
    assert (record.actuator.tolist(), record.sensor.tolist()) == (VALVE.tolist(), LEVEL.tolist())


SAVED = {
    "plain": text(),
    "semicolons, decimal commas": text(rows(number=comma), ";"),
    "tabs": text(separator="\t"),
    "bars": text(separator=" | "),
    "runs of spaces": text(separator="    "),
    "spaces, decimal commas": text(rows(number=comma), "  "),
    "spaces, dates": text(dated("%Y-%m-%d %H:%M:%S"), "  "),
    "quoted decimal commas": text(rows(number=lambda value: f'"{comma(value)}"')),
    "grouped digits": text(rows(number='"{:,.2f}"'.format)),
    "european grouping": text(rows(number=lambda v: f"{v:,.2f}".translate(str.maketrans(",.", ".,"))), ";"),
    "spaces in numbers": text(
        rows(lambda t: f"{2e7 + 1e3 * t:,.0f}".replace(",", "\xa0")), header=("t_ms", "Valve", "Level")
    ),
    "exponents": text(
        rows(lambda t: f"{t / 86400:.9E}", "{:.6E}".format), header=("Time (d)", "Valve", "Level")
    ),
    "full-width digits": text().replace("2", "２"),
    "units in cells": text(rows(number="{:g} %".format), ";"),
    "minus in brackets": text(rows(number=lambda v: f"({-v:g})" if v < 0 else f"{v:g}")),
    "minus behind": text(rows(number=lambda v: f"{-v:g}-" if v < 0 else f"{v:g}")),
    "grouped period": text(rows(lambda t: f"{1000 * t:.0f}"), ";", before="Interval [ms];10,000\n\n"),
    "minus sign": text().replace("-", "−"),
    "declared separator": text(separator=";", before="sep=;\n"),
    "bom": text().encode("utf-8-sig"),
    "utf-16": text(separator="\t").encode("utf-16"),
    "code page": text(header=("Zeit", "Valve [°]", "Level (°C)")).encode("cp1252"),
    "crlf": text().replace("\n", "\r\n"),
    "cr": text().replace("\n", "\r"),
    "title and units": text([["s", "%", "cm"], *rows()], before="Tank 3, run 12\nExported 2024-03-02\n\n"),
    "numbers in the preamble": text(before="LOG,7,2024-03-02 10:00:00\n"),
    "comments": text([*rows()[:9], ["# valve opened, 1, 2"], [], *rows()[9:]], before="# made by hand\n"),
    "commented header": "# " + text(separator=" "),
    "footer and repeated header": text(
        [*rows()[:20], ["Time", "Valve", "Level"], *rows()[20:]], after="End,,\n"
    ),
    "trailing separators": text().replace("\n", ",\n"),
    "row numbers": text([[str(k), *row] for k, row in enumerate(rows())], header=("", "t", "valve", "LEVEL")),
    "time last": text([[*row[1:], row[0]] for row in rows()], header=("Valve", "Level", "Elapsed")),
    "milliseconds": text(rows(lambda t: f"{1000 * t + 77:.0f}"), header=("time_ms", "Valve", "Level")),
    "minutes in a unit row": text([["min", "%", "cm"], *rows(lambda t: f"{t / 60:.8f}")]),
    "unix": text(rows(lambda t: f"{1.7e9 + t:.0f}")),
    "unix milliseconds": text(rows(lambda t: f"{1.7e12 + 1000 * t:.0f}")),
    "spreadsheet days": text(rows(lambda t: f"{45353.5 + t / 86400:.10f}")),
    "iso": text(dated("%Y-%m-%dT%H:%M:%S.000Z")),
    "day first": text(dated("%d/%m/%Y %H:%M:%S")),
    "month first": text(dated("%m/%d/%Y %I:%M:%S %p")),
    "dots": text(dated("%d.%m.%y %H:%M:%S,%f"), ";"),
    "month names": text(dated("%d-%b-%Y %H:%M:%S")),
    "clock past midnight": text(dated("%H:%M:%S")),
    "date and time apart": text(dated("%d/%m/%Y,%H:%M:%S"), header=("Date", "Time", "Valve", "Level")),
    "newest first": text(dated("%d/%m/%Y %H:%M:%S")[::-1]),
    "repeated rows": text([*rows()[:7], *rows()[4:]]),
    "every row twice": text([row for row in rows() for _ in range(2)]),
    "swapped rows": text([*rows()[:7], rows()[8], rows()[7], *rows()[9:]]),
    "time named ts": text(header=("ts", "Valve", "Level")),
    "names as paths": text(header=("Rack/Time", "Rack/IO/Valve", "Plant.Tank.Level [cm]")),
    "paths under a column of row titles": text(
        [["" if k else "values", *row] for k, row in enumerate(rows())],
        header=("path", "", "Model\\Valve", "Model\\Level"),
        before="device,Rack,Rack,Rack\n",
    ),
    "summary": text(after="\nMean,1,2\nMax,3,4\n"),
    "summary with numbers alone": text(after="--- Statistics ---\nlow,high,mean\n400,2,3\n"),
    "summary in words": text(after="Overshoot: 12 %\nKp,Ki,Kd\n1,2,3\n"),
    "a long header block": text(before="".join(f"gain {k}: {k}\n" for k in range(60))),
    "a period for each column": text(
        [["SampleTime[ms]", "10000", "10000"], ["Offset", "0", "0"], *rows(lambda t: f"{1000 * t:.0f}")]
    ),
    "summary wider than the data": text(after="Average,400,1,2\n"),
    "message among the data": text([*rows()[:9], ["Gains", "now", "1", "2"], *rows()[9:]], " "),
    "unit in the header block": text(rows(lambda t: f"{1000 * t:.0f}"), before="# Time unit: ms\n"),
    "period shows the unit": text(rows(lambda t: f"{1000 * t:.0f}"), before="Sample interval: 10 s\n"),
    "period scales a count": text(rows(lambda t: f"{t / 10:.0f}"), before="Sample rate,0.1,Hz\n\n"),
    "a time ahead of each channel": text(
        [[t, u, t, y] for t, u, y in rows(lambda t: f"{1000 * t:.0f}")],
        ";",
        ("Name", "Valve", "Name", "Level"),
    ).replace("\n", "\nSampleTime[ms];10000;SampleTime[ms];10000\n\n", 1),
    "channels of different length": text(
        [
            [*({0: ["0", "20.5"], 1: ["100", "1250.25"]}.get(k, ["", ""])), t, y]
            for k, (t, _, y) in enumerate(rows())
        ],
        header=("t [s]", "Valve", "t [s]", "Level"),
    ),
    "actuator on change": text([[t, u if k in (0, 10) else "", y] for k, (t, u, y) in enumerate(rows())]),
}


@pytest.mark.parametrize("name", SAVED)
def test_however_it_was_saved_it_reads_the_same(tmp_path, name):
    assert_whole(read(tmp_path, SAVED[name]))


def test_rows_without_a_time_are_counted_and_too_many_are_refused(tmp_path):
    def spoilt(every):
        return text([["?" if k % every == 1 else t, u, y] for k, (t, u, y) in enumerate(rows())])

    assert "2 rows without a time left out" in read(tmp_path, spoilt(20)).notes
    with pytest.raises(UsageError, match=r"13 rows have no readable time, such as '\?' in line 3"):
        read(tmp_path, spoilt(3))


def test_a_decimal_comma_in_the_last_column_alone_is_no_separator(tmp_path):
    body = [
        [t, "20", comma(y)] for (t, _, _), y in zip(dated("%Y-%m-%d %H:%M:%S"), LEVEL + 10.001, strict=True)
    ]
    assert read(tmp_path, text(body, "  "), decimal="comma").record.sensor == pytest.approx(LEVEL + 10.001)


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize(
    ("start", "jump"), [(dt.datetime(2024, 3, 31, 1, 57), 3600), (dt.datetime(2024, 10, 27, 2, 57), -3600)]
)
def test_daylight_saving_is_taken_out(tmp_path, start, jump, newest_first):
    body = rows(lambda t: (start + dt.timedelta(seconds=t + jump * (t >= 180))).strftime("%d.%m.%Y %H:%M:%S"))
    recording = read(tmp_path, text(body[::-1] if newest_first else body))
    assert_whole(recording)
    assert "daylight-saving" in " ".join(recording.notes)


def test_a_real_gap_of_an_hour_stays(tmp_path):
    start = dt.datetime(2024, 6, 5, 14, 0)
    body = rows(lambda t: str(start + dt.timedelta(seconds=t + 3600 * (t >= 180))))
    assert read(tmp_path, text(body)).record.duration == 390 + 3600


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["notes"])
    sheet = book.create_sheet("trend")
    for row in (["Tank 3"], [], ["Stamp", "Valve", "Level"]):
        sheet.append(row)
    for t, u, y in zip(TIME, VALVE, LEVEL, strict=True):
        sheet.append([NOON + dt.timedelta(seconds=t), u, y])
    book.save(tmp_path / "log.xlsx")
    assert_whole(read_recording(tmp_path / "log.xlsx", COLUMNS, Hints()))
    with pytest.raises(UsageError, match="no 'other', only Sheet, trend"):
        read_recording(tmp_path / "log.xlsx", COLUMNS, Hints(sheet="other"))


def test_numbers_and_text_with_decimal_commas_in_one_column_of_a_workbook(tmp_path):
    book, levels = openpyxl.Workbook(), LEVEL + 0.125 * (TIME == 30)
    book.active.append(["Time", "Valve", "Level"])
    for k, (t, u, y) in enumerate(zip(TIME, VALVE, levels.round(3), strict=True)):
        book.active.append([t, u, comma(y) if k % 3 else y])
    book.save(tmp_path / "log.xlsx")
    assert read_recording(tmp_path / "log.xlsx", COLUMNS, Hints()).record.sensor == pytest.approx(levels)


def test_without_a_header_columns_go_by_number(tmp_path):
    assert_whole(read(tmp_path, text(header=None), Columns("2", "3")))


def test_without_a_time_column_the_sample_time_spaces_the_rows(tmp_path):
    content = text([[str(k), *row[1:]] for k, row in enumerate(rows())], header=("Sample", "Valve", "Level"))
    assert_whole(read(tmp_path, content, sample_time=10))
    with pytest.raises(UsageError, match=r"--time.*--sample-time"):
        read(tmp_path, content)


@pytest.mark.parametrize(
    "stated",
    [
        "Sample time: 10 s",
        "# dt = 10000 ms",
        "Sampling rate (Hz),0.1",
        "Interval [min];0.16666667",
        "fs=0.1Hz",
    ],
)
def test_without_a_time_column_a_stated_period_spaces_the_rows(tmp_path, stated):
    content = text([row[1:] for row in rows()], header=("Valve", "Level"), before=f"{stated}\n\n")
    recording = read(tmp_path, content)
    assert_whole(recording)
    assert not recording.guesses


@pytest.mark.parametrize(
    ("stated", "words"),
    [("PWM period: 2 s", "no time column was found: name"), ("dt: 1 s\nRate: 5 Hz", "disagree")],
)
def test_another_period_or_two_are_not_taken(tmp_path, stated, words):
    with pytest.raises(UsageError, match=words):
        read(tmp_path, text([row[1:] for row in rows()], header=("Valve", "Level"), before=f"{stated}\n\n"))


def test_a_unit_that_is_guessed_is_said(tmp_path):
    assert "--time-unit" in read(tmp_path, text()).guesses[0]
    assert not read(tmp_path, text(), time_unit="s").guesses
    assert not read(tmp_path, text(header=("Time (s)", "Valve", "Level"))).guesses
    untimed = text([[*row[1:], "10"] for row in rows()], header=("Valve", "Level", "Ts"))
    assert_whole(read(tmp_path, untimed))
    assert "--sample-time" in read(tmp_path, untimed).guesses[0]


def test_a_rising_temperature_named_t_is_no_time(tmp_path):
    body = [[f"{90 - 70 * 0.9**k:.2f}", *row[1:]] for k, row in enumerate(rows())]
    assert_whole(read(tmp_path, text(body, header=("T", "Valve", "Level")), sample_time=10))


def test_a_step_that_shares_the_first_time_keeps_the_value_before_it(tmp_path):
    record = read(tmp_path, text([["0", "0", "-3"], *rows()])).record
    assert (record.time[:3].tolist(), record.actuator[:3].tolist()) == ([0, 10, 20], [0, 20.5, 20.5])


def test_stamps_coarser_than_the_sampling_are_spread(tmp_path):
    assert_whole(read(tmp_path, text(dated("%Y-%m-%d %H:%M", NOON + dt.timedelta(seconds=20)))))


@pytest.mark.parametrize("cell", ["", "NaN", "#N/A", "Bad Input", "-9999", "3.4e38", "2.5?", "inf"])
def test_a_bad_cell_costs_its_row(tmp_path, cell):
    body = rows()
    body[15][2] = cell
    record = read(tmp_path, text(body)).record
    assert (record.time.tolist(), record.sensor.tolist()) == (
        np.delete(TIME, 15).tolist(),
        np.delete(LEVEL, 15).tolist(),
    )


def test_a_quality_column_is_heeded(tmp_path):
    body = [[*row, "Bad" if k == 15 else "Good"] for k, row in enumerate(rows())]
    assert len(read(tmp_path, text(body, header=("Time", "Valve", "Level", "Quality"))).record) == 39


def test_commas_that_could_group_thousands_are_said_and_can_be_settled(tmp_path):
    content = text([[f"{t:g}", "60,000", f"36,{k:03}"] for k, t in enumerate(TIME)], ";")
    assert "--decimal point" in read(tmp_path, content).guesses[0]
    assert read(tmp_path, content).record.sensor[1] == 36.001
    assert read(tmp_path, content, decimal="point").record.sensor[1] == 36001


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "no rows with two numbers"),
        (bytes(range(1, 256)) + bytes(range(256)), "not a text file"),
        (b"PK\x03\x04 no workbook", "not a workbook"),
        (text(header=("Time", "Valev", "Level")), "no column 'Valve' (did you mean Valev?)"),
        (text(header=("Valve", "Valve", "Level")), "names columns 1 and 2"),
        (text(rows(number=comma)), "commas are both separator and decimal mark"),
        (text([*rows(), *[[t, u, "9"] for t, u, _ in rows()]]), "time starts again at line 42"),
        (
            text([[*row[:2], "fault", "1"] for row in rows()], header=("Time", "Valve", "Level", "x")),
            "'Level' holds no numbers",
        ),
        (
            text([[f"0{1 + k // 20}/0{3 + 2 * (k // 20)}/2024 10:{k:02}", "1", "2"] for k in range(40)]),
            "--dates",
        ),
    ],
)
def test_what_cannot_be_read_gets_a_message_with_its_cause(tmp_path, content, words):
    with pytest.raises(UsageError) as raised:
        read(tmp_path, content)
    assert str(raised.value).startswith(str(tmp_path / "log.csv"))
    assert words in str(raised.value)


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(source.LARGEST + 1)
    with pytest.raises(UsageError, match="over the limit of 256 MiB"):
        read_recording(tmp_path / "huge.csv", COLUMNS, Hints())
