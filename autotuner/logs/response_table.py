"""A measured frequency response from a table."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, get_args

import numpy as np

from autotuner.core.control.model import Complexes, Floats, Point
from autotuner.logs.header_block import stated_unit
from autotuner.logs.hints import Hints, Unreadable
from autotuner.logs.opening import open_table
from autotuner.logs.table import Table

FrequencyUnit = Literal["Hz", "rad/s"]
Layout = Literal["db-deg", "db-rad", "gain-deg", "gain-rad", "real-imag"]
_FREQUENCY = r"freq|omega|ω|hz|rad/s|^[fw]$"
_REAL, _IMAGINARY = r"(?<![a-z])re(al|al ?part|alteil)?(?![a-z])", r"(?<![a-z])im(ag\w*)?(?![a-z])"
_GAIN, _DECIBELS = r"mag|gain|ampl|abs|db|betrag|ratio|\|", r"db|decibel"
_LINEAR = r"abs|lin|ratio|\||/"
_PHASE = r"phas|angle|(?<![a-z])(arg|deg|grad|rad|phi)|°|φ"
_DEGREES, _RADIANS = r"deg|grad|°", r"(?<![a-z])rad"
# No table of a plant's response turns by this much from one row to the next, in radians.
_DEGREES_ONLY = 7.0
_AGREE = 0.05  # the median share by which two layouts of one response may differ, through rounding
_LEAST_POINTS = 4


@dataclass(frozen=True)
class Response:
    points: tuple[Point, ...]
    """In rising order of frequency."""
    notes: tuple[str, ...]
    guesses: tuple[str, ...]


def read_response(
    path: Path, hints: Hints, unit: FrequencyUnit | None = None, layout: Layout | None = None
) -> Response:
    """Columns and units come from the header; without one, the columns are frequency and then as `layout` says."""
    try:
        table = open_table(path, hints)
        frequency, gain = _read(table, unit, layout)
    except Unreadable as error:
        raise Unreadable(f"{path}: {error}") from None
    return Response(tuple(map(Point.of, frequency, gain)), tuple(table.notes), tuple(table.guesses))


def _read(table: Table, unit: FrequencyUnit | None, layout: Layout | None) -> tuple[Floats, Complexes]:
    if table.width < 3:
        raise Unreadable(
            "a response needs three columns: frequency, and gain and phase or real and imaginary part"
        )
    column = next(iter(table.matching(_FREQUENCY)), 0)
    scale = _frequency_scale(table, column, unit)
    layouts = _layouts(table, column, layout)
    table.load({column, *(k for pair in layouts.values() for k in pair)})
    frequency, gains = (
        table.numbers(column),
        {name: _gain(table, name, *pair) for name, pair in layouts.items()},
    )
    layout, gain = next(iter(gains.items()))
    for other in gains:
        with np.errstate(all="ignore"):
            apart = np.nan_to_num(abs(gains[other] / gain - 1))
        if np.median(apart) > _AGREE:
            raise Unreadable(
                f"its columns give one response as {layout} and another as {other}: give --layout"
            )
    good = np.isfinite(frequency) & (frequency > 0) & np.isfinite(gain) & (gain != 0)
    frequency, rows = np.unique(frequency[good] * scale, return_index=True)
    if len(rows) < _LEAST_POINTS:
        raise Unreadable(f"only {len(rows)} rows have a frequency and a response; {_LEAST_POINTS} are needed")
    used = " and ".join(map(table.name, layouts[layout]))
    table.notes.append(
        f"{len(rows)} points from {frequency[0]:.3g} to {frequency[-1]:.3g} rad/s, as {layout} from {used}"
    )
    return frequency, gain[good][rows]


def _frequency_scale(table: Table, column: int, unit: FrequencyUnit | None) -> float:
    if unit:
        return math.tau if unit == "Hz" else 1.0
    labels = " ".join([*table.labels[column], stated_unit(table.header_block, r"freq\w*")])
    for prefix, factor in (("kHz", 1e3), ("KHz", 1e3), ("mHz", 1e-3), ("MHz", 1e6)):
        if prefix in labels:
            return math.tau * factor
    if "hz" in labels.lower():
        return math.tau
    if re.search(r"rad(/| per |_)?s|omega|ω|^w\b", labels, re.IGNORECASE):
        return 1.0
    raise Unreadable(f"{table.name(column)} does not name its unit: give --frequency-unit Hz or rad/s")


def _gain(table: Table, layout: Layout, first: int, second: int) -> Complexes:
    one, other = table.numbers(first), table.numbers(second)
    if layout.startswith("gain") and np.any(one < 0):
        raise Unreadable(
            f"{table.name(first)} has negative values: if they are in dB, give --layout db-{layout[-3:]}"
        )
    with np.errstate(all="ignore"):
        if layout == "real-imag":
            return one + 1j * other
        size = 10 ** (one / 20) if layout.startswith("db") else one
        return np.asarray(size * np.exp(1j * (np.radians(other) if layout.endswith("deg") else other)))


def _layouts(table: Table, frequency: int, asked: Layout | None) -> dict[Layout, tuple[int, int]]:
    """The columns of the layout asked for, or of each that the header names in full."""
    real, imaginary = (table.matching(part, [frequency]) for part in (_REAL, _IMAGINARY))
    phases = table.matching(_PHASE, [frequency, *real, *imaginary])
    sizes = table.matching(_GAIN, [frequency, *real, *imaginary, *phases])
    decibels, linear = (_among(table, sizes, unit) for unit in (_DECIBELS, _LINEAR))
    degrees, radians = (_among(table, phases, unit) for unit in (_DEGREES, _RADIANS))
    bare_sizes = [k for k in sizes if k not in decibels + linear]
    bare_phases = [k for k in phases if k not in degrees + radians]
    named = {"db": decibels, "gain": [k for k in linear if k not in decibels], "deg": degrees, "rad": radians}
    named |= {"real": real, "imag": imaginary}
    if asked:
        first, second = asked.split("-")
        polar = asked != "real-imag"
        unnamed = [k for k in range(table.width) if k not in (frequency, *real, *imaginary, *sizes, *phases)]
        ones = named[first] or (bare_sizes or sizes) * polar or unnamed[:1]
        others = named[second] or (bare_phases or phases) * polar or [k for k in unnamed if k not in ones][:1]
        if not (ones and others):
            raise Unreadable(f"--layout {asked} does not fit the columns {', '.join(table.titles())}")
        return {asked: _first_of(table, ones, others)}
    named["deg"] = degrees or [
        k
        for k in bare_phases
        if np.nanmax(abs(np.diff(table.numbers(k, whole=False))), initial=0) > _DEGREES_ONLY
    ]
    sides = {layout: [named[part] for part in layout.split("-")] for layout in get_args(Layout)}
    if complete := {layout: _first_of(table, *pair) for layout, pair in sides.items() if all(pair)}:
        return complete
    if not (bare_sizes and (named["deg"] or radians)):
        raise Unreadable("the header does not say what the columns are, or the phase's unit: give --layout")
    table.guesses.append(
        f"{table.name(bare_sizes[0])} names no unit, and was taken as a ratio; if it is in dB, give --layout"
    )
    return {"gain-deg" if named["deg"] else "gain-rad": _first_of(table, bare_sizes, named["deg"] or radians)}


def _among(table: Table, columns: list[int], pattern: str) -> list[int]:
    return [column for column in table.matching(pattern) if column in columns]


def _first_of(table: Table, ones: list[int], others: list[int]) -> tuple[int, int]:
    for columns in (ones, others):
        said = f"{' and '.join(map(table.name, columns))} are of one kind, and the first was taken"
        table.guesses += [said] * (len(columns) > 1 and said not in table.guesses)
    return ones[0], others[0]
