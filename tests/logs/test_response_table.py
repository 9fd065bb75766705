import numpy as np
import pytest

from autotuner.core.control.model import Model, Point
from autotuner.core.errors import UsageError
from autotuner.estimation.point_fit import fit_points
from autotuner.logs.hints import Hints
from autotuner.logs.response_table import read_response

OMEGA = np.geomspace(0.02, 6, 30)
GAIN = Model((2.0,), (5.0, 6.0, 1.0), 0.5).response(OMEGA)
HZ, DB, DEGREES = OMEGA / (2 * np.pi), 20 * np.log10(abs(GAIN)), np.angle(GAIN, deg=True)


def read(folder, header, *columns, **options):
    np.savetxt(folder / "bode.txt", np.column_stack(columns), delimiter=";", header=header, comments="")
    return read_response(folder / "bode.txt", Hints(), **options).points


@pytest.mark.parametrize(
    ("header", "columns", "options"),
    [
        ("Frequency (Hz);Gain (dB);Phase (deg)", (HZ, DB, DEGREES), {}),
        ("phase [rad];omega;magnitude", (np.unwrap(np.angle(GAIN)), OMEGA, abs(GAIN)), {}),
        ("f;mag;phase\nmHz;dB;°", (1000 * HZ[::-1], DB[::-1], DEGREES[::-1]), {}),
        ("w (rad/s);Re;Im", (OMEGA, GAIN.real, GAIN.imag), {}),
        ("Hz;A: Gain (Real);A: Gain (Imag);A: Gain (Degree)", (HZ, GAIN.real, GAIN.imag, DEGREES), {}),
        *(
            (
                "Hz;Gain (Real);Gain (Imag);Gain (dB);Gain (Degree)",
                (HZ, GAIN.real, GAIN.imag, DB, DEGREES),
                asked,
            )
            for asked in ({}, {"layout": "db-deg"}, {"layout": "real-imag"})
        ),
        ("Hz;Gain (Real);Gain (dB);Phase (deg)", (HZ, GAIN.real, DB, DEGREES), {}),
        ("Frequenz (Hz);Betrag (dB);Phase (Grad)", (HZ, DB, DEGREES), {}),
        ("Frequency unit: Hz\n\nfreq;dB;deg", (HZ, DB, DEGREES), {}),
        ("", (HZ, DB, DEGREES), {"unit": "Hz", "layout": "db-deg"}),
    ],
)
def test_units_come_from_the_header_or_the_flags(tmp_path, header, columns, options):
    points = read(tmp_path, header, *columns, **options)
    assert [point.frequency for point in points] == pytest.approx(OMEGA)
    assert [point.gain for point in points] == pytest.approx(GAIN)


@pytest.mark.parametrize(
    ("header", "columns", "flag"),
    [
        ("freq;dB;deg", (HZ, DB, DEGREES), "--frequency-unit"),
        ("Hz;a;b", (HZ, DB, DEGREES), "--layout"),
        ("Hz;gain;phase", (HZ, abs(GAIN), np.angle(GAIN)), "--layout"),
        ("Hz;gain;deg", (HZ, DB, DEGREES), "--layout db-deg"),
        ("Hz;Gain (Real);Gain (Degree)", (HZ, abs(GAIN.real), DEGREES), "--layout"),
        (
            "Hz;re;im;dB;deg",
            (HZ, GAIN.real, GAIN.imag, DB + 6, DEGREES),
            "another as real-imag: give --layout",
        ),
    ],
)
def test_what_is_ambiguous_names_its_flag(tmp_path, header, columns, flag):
    with pytest.raises(UsageError, match=flag):
        read(tmp_path, header, *columns)


def test_a_layout_that_the_header_denies_is_refused(tmp_path):
    with pytest.raises(UsageError, match="--layout db-deg does not fit"):
        read(tmp_path, "Hz;Gain (Real);Gain (Imag)", HZ, GAIN.real, GAIN.imag, layout="db-deg")


@pytest.mark.parametrize(
    ("header", "words"),
    [("Hz;gain;deg;x", "taken as a ratio"), ("Hz;abs 1;deg;abs 2", "the first was taken")],
)
def test_what_is_guessed_is_said(tmp_path, header, words):
    read(tmp_path, header, HZ, abs(GAIN), DEGREES, HZ)
    assert words in read_response(tmp_path / "bode.txt", Hints()).guesses[0]


@pytest.mark.parametrize(
    "plant",
    [
        Model((-2.0,), (5.0, 6.0, 1.0), 0.5),
        Model((0.4,), (1.0, 1.0, 0.0), 0.2),
        Model((-1.0, 1.0), tuple(np.convolve([3, 1], [0.25, 0.1, 1])), 0.0),
    ],
)
def test_a_model_is_found_through_noisy_points(plant):
    noise = 0.005 * np.random.default_rng(0).standard_normal((2, len(OMEGA)))
    model = fit_points(
        list(map(Point.of, OMEGA, plant.response(OMEGA) * (1 + noise[0] + 1j * noise[1]))), 0.01
    ).model
    assert model.response(OMEGA) == pytest.approx(plant.response(OMEGA), rel=0.02)
