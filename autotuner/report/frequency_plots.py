"""The figures against frequency: Bode for the plant, Nyquist and Nichols for the loop."""

import math
from typing import Any

import numpy as np

from autotuner.core.control.model import Complexes, Floats, Model
from autotuner.core.results.result import Result
from autotuner.report.curves import Bode
from autotuner.report.figure import LIMIT, REFINED, Picture, drawing
from autotuner.report.time_plots import Loop
from autotuner.tuning import sampled
from autotuner.tuning.prediction import controller_response


def bode(result: Result, model: Model) -> Picture:
    points = result.tones or ((result.point,) if result.point and result.point.magnitude_error else ())
    picture = Picture(
        "The plant",
        "Bars are 95 % intervals; a hollow point is a tone lost in noise, drawn at its upper bound.",
    )
    curves = Bode.of(points, [point.frequency for point in (*points, result.point) if point], model)
    clear, angles = curves.clear, curves.angles
    lost = [point for point in points if point not in clear]
    with drawing(picture, 2, 1, 3.9) as (above, below):
        above.loglog(curves.frequency, curves.magnitude, label="model", **REFINED)
        below.semilogx(curves.frequency, curves.phase, **REFINED)
        at = np.array([point.frequency for point in clear])
        dots: dict[str, Any] = {
            "fmt": "o",
            "color": "#1d232b",
            "markersize": 3,
            "linewidth": 0.9,
            "capsize": 2,
        }
        above.errorbar(
            at, [p.magnitude for p in clear], [p.magnitude_error for p in clear], label="measured", **dots
        )
        below.errorbar(at, angles, [point.phase_error_deg for point in clear], **dots)
        bounds = [point.magnitude + point.magnitude_error for point in lost]
        above.plot(
            [point.frequency for point in lost], bounds, "v", color="#8a929c", fillstyle="none", markersize=4
        )
        for axes in (above, below) if result.point else ():
            axes.axvline(result.point.frequency if result.point else 0, color="#8a929c", linewidth=0.7)
        above.set_ylabel("magnitude")
        above.legend(loc="lower left")
        below.set(ylabel="phase (°)", xlabel="frequency (rad/s); the line is ωc")
        below.set_ylim(*curves.phase_range)
    return picture


def loop_charts(result: Result, model: Model, loops: list[Loop]) -> Picture:
    assert result.spec
    assert result.point
    sample_time, ms = result.sample_time or 1.0, result.spec.max_sensitivity
    zeta = min(result.spec.damping, math.sqrt(0.5))
    peak = max(1 / (2 * zeta * math.sqrt(1 - zeta**2)), 1.01)
    picture = Picture(
        "The loop",
        f"Dotted: the circle for Ms = {ms:g}. Grey: the M circle for the overshoot, |T| = {peak:.2f}.",
    )
    frequency = sampled.frequency_grid(
        [model], sample_time, min(result.point.frequency, 1 / sample_time) / 100, 150
    )
    plant, turn = (
        sampled.plant_response(model, sample_time, 1j * frequency),
        np.exp(1j * np.linspace(1e-3, math.tau - 1e-3, 1500)),
    )
    circles = (
        (turn / ms - 1, LIMIT),
        (peak * turn / (1 - peak * turn), {"color": "#8a929c", "linewidth": 0.9}),
    )
    with drawing(picture, 1, 2, 3.6) as (left, right):
        for circle, style in circles:
            left.plot(circle.real, circle.imag, **style)
            right.plot(np.degrees(np.angle(-circle)) - 180, _decibels(circle), **style)
        for loop in reversed(loops):
            gain = plant * controller_response(loop.pid, sample_time, 1j * frequency)[0]
            left.plot(np.clip(gain.real, -50, 50), np.clip(gain.imag, -50, 50), label=loop.name, **loop.style)
            phase = np.degrees(np.unwrap(np.angle(gain)))
            at_crossover = phase[np.argmax(abs(gain) < 1)]
            right.plot(phase - 360 * round((at_crossover + 150) / 360), _decibels(gain), **loop.style)
        left.plot(-1, 0, "+", color=LIMIT["color"])
        right.plot(-180, 0, "+", color=LIMIT["color"])
        left.set(
            title="Nyquist",
            xlim=(-2.2, 0.9),
            ylim=(-1.8, 0.9),
            aspect="equal",
            xlabel="real",
            ylabel="imaginary",
        )
        right.set(title="Nichols", xlim=(-300, 0), ylim=(-30, 30), xlabel="phase (°)", ylabel="gain (dB)")
        left.legend(loc="lower left")
    return picture


def _decibels(gain: Complexes) -> Floats:
    return np.asarray(20 * np.log10(abs(gain) + 1e-12), dtype=float)
