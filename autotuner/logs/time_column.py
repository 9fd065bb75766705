"""Which column is the time, and that column in seconds."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from autotuner.core.control.model import Floats
from autotuner.logs.cells import decimal_mark, is_stamp, is_value
from autotuner.logs.header_block import UNITS, Period, stated_periods, stated_unit, time_unit
from autotuner.logs.hints import TimeUnit, Unreadable
from autotuner.logs.stamps import stamp_seconds
from autotuner.logs.table import Table

_NAMED = (
    r"time|date|stamp|elapsed|epoch|millis|zeit|temps\b|tiempo|\btid\b"
    r"|^t(?![a-z\d])|^(sec|second|min|minute|hour|micro|tick)s?$|^(ts|tm|tout|[mu]s|msec|when|clock)\b|^stats \(s"
)
_COUNTER = r"^(#|n|no\.?|nr\.?|i|k|id|idx|index|row|scan|sample|record|count|unnamed.*)( (no\.?|number))?$"
_OWN_TRACE = [["time"], ["actuator"], ["sensor"]]
_AGREES = 0.25  # by which the rows' usual step may differ from a stated period
_EVEN = 0.9  # the share of a clock's steps that are near its usual one


def find_time(table: Table, besides: Iterable[int | None]) -> int | None:
    """A column of dates, or one that runs one way and is named like time; without such a name, the first that runs."""
    taken = set(besides)
    free = [column for column in range(table.width) if column not in taken]
    stamps = [column for column in free if _stamps(table, column)]
    running = [
        column for column in free if column not in stamps and _runs(table.numbers(column, whole=False))
    ]
    # A capital T is as often a temperature, which runs one way too while it warms up.
    named = [
        column
        for column in table.matching(_NAMED)
        if column in running and (table.labels[column] != ["T"] or _even(table.numbers(column, whole=False)))
    ]
    # Stamps to the second or minute say less than a column of elapsed time that has its unit.
    if exact := [column for column in named if _unit(table, column)]:
        return exact[0]
    if stamps or named:
        return (stamps or named)[0]
    first = next((k for k, cells in enumerate(table.sample) if any(map(is_value, cells[:50]))), 0)
    nameless = [
        column
        for column in running
        if not table.labels[column] or (column == first and table.labels[column] != ["T"])
    ]
    return next((column for column in nameless if not _counts(table, column, running)), None)


def own_times(table: Table, signals: Sequence[int]) -> list[int] | None:
    """For each signal its time column, where the file says which it is or has one of a kind ahead of each."""
    times = [time for signal in signals if (time := table.own_time(signal)) is not None]
    if len(times) == len(signals):
        return times
    times = [signal - 1 for signal in signals]
    if min(times) < 0 or set(times) & set(signals):
        return None
    alike = all(table.labels[time] == table.labels[times[0]] for time in times)
    dated = all(_stamps(table, time) and companions(table, time) == [time] for time in times)
    runs = [_runs(table.numbers(time, whole=False)) for time in times]
    return times if dated or (alike and (any(runs) if table.labels[times[0]] else all(runs))) else None


def row_period(table: Table) -> float | None:
    """The time between rows that the file states, in its header block or in a column with that one value."""
    periods = _periods(table)
    if not periods:
        return None
    period = periods[0]
    if any(other.has_unit and not math.isclose(other.seconds, period.seconds) for other in periods):
        said = " and ".join(repr(other.said) for other in periods if other.has_unit)
        raise Unreadable(f"no time column was found, and {said} disagree: give --sample-time")
    table.notes.append(f"the period from {period.said!r}")
    if not period.has_unit:
        table.guesses.append(
            f"{period.said!r} names no unit, and was taken to mean {period.seconds:g} s between rows; if that is "
            "wrong, give --sample-time"
        )
    return period.seconds


def _periods(table: Table) -> list[Period]:
    single = (
        f"{labels[0]}\t{values.pop()}"
        for labels, cells in zip(table.labels, table.sample, strict=True)
        if labels and len(values := set(cells) - {""}) == 1
    )
    mark = table.hints.decimal or decimal_mark([cell for cells in table.sample for cell in cells[:100]])
    return stated_periods([*table.header_block, *single], mark or "point")


def companions(table: Table, column: int) -> list[int]:
    """The column, and its neighbour if one holds the date and the other the time of day."""
    if _stamps(table, column):
        for other in (column + 1, column - 1):
            if (
                0 <= other < table.width
                and _stamps(table, other)
                and _clocks(table, other) != _clocks(table, column)
            ):
                date, clock = sorted((column, other), key=lambda k: _clocks(table, k))
                if not re.search(r"\d[-/.]\w+[-/.]\d", table.sample[clock][0]):
                    return [date, clock]
    return [column]


def seconds(table: Table, columns: Sequence[int]) -> dict[int, Floats]:
    """Each of the loaded columns, with its companions, on one clock; NaN where a row has no time."""
    first = columns[0]
    if _stamps(table, first):
        table.notes.append(f"time from {table.name(first)}")
        return {column: _dated(table, column) for column in set(columns)}
    values = {column: table.numbers(column) for column in set(columns)}
    known = values[first][np.isfinite(values[first])]
    if len(known) < 2:
        raise Unreadable(f"--time: {table.name(first)} holds no times")
    scale, told = _scale(table, first, known)
    table.notes.append(f"time from {table.name(first)}, {told}")
    return {k: np.where(np.isfinite(each), each - known[0], np.nan) * scale for k, each in values.items()}


def _dated(table: Table, column: int) -> Floats:
    parts = [table.cells(each) for each in companions(table, column)]
    cells = parts[0] if len(parts) == 1 else list(map(" ".join, zip(*parts, strict=True)))
    return stamp_seconds(cells, table.hints.dates, table.notes)


def _scale(table: Table, column: int, values: Floats) -> tuple[float, str]:
    """The seconds in one unit of the column, and how that is known."""
    stated = time_unit(stated_unit(table.header_block, "time|timestamps?"))
    if unit := table.hints.time_unit or _unit(table, column) or stated or _implied(values):
        return UNITS[unit][0], f"in {unit}"
    step = _usual_step(values)
    for period in (period for period in _periods(table) if period.has_unit):
        for unit, (scale, _) in UNITS.items():
            if abs(step * scale / period.seconds - 1) < _AGREES:
                return scale, f"in {unit} by {period.said!r}"
        if step == 1:
            return period.seconds, f"in rows of {period.said!r}"
    if table.labels[:3] != _OWN_TRACE:
        table.guesses.append(
            f"{table.name(column)} names no unit, and was taken as seconds, {step:.4g} from row to row; if that is "
            "wrong, give --time-unit"
        )
    return 1.0, "taken as seconds (--time-unit)"


def _stamps(table: Table, column: int) -> bool:
    cells = table.sample[column][:50]
    return sum(map(is_stamp, cells)) > len(cells) / 2


def _clocks(table: Table, column: int) -> bool:
    return any(":" in cell for cell in table.sample[column][:50])


def _runs(values: Floats) -> bool:
    steps = np.sign(np.diff(values[np.isfinite(values)]))
    moves = np.count_nonzero(steps)
    return bool(moves >= max(2, len(values) / 30) and abs(steps.sum()) >= 0.9 * moves)


def _usual_step(values: Floats) -> float:
    steps = abs(np.diff(values))
    return float(np.median(steps[steps > 0])) if steps.any() else 0.0


def _even(values: Floats) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return bool(np.mean(abs(steps - np.median(steps)) < _AGREES * abs(np.median(steps))) > _EVEN)


def _counts(table: Table, column: int, running: list[int]) -> bool:
    """Whether it just numbers the rows. Without a name, 0, 1, 2 is seconds unless something else could be."""
    if table.labels[column]:
        return column in table.matching(_COUNTER) or bool(
            np.all(abs(np.diff(table.numbers(column, whole=False))) == 1)
        )
    return bool(np.all(abs(np.diff(table.numbers(column, whole=False))) == 1)) and (
        len(running) > 1 or any(table.labels)
    )


def _unit(table: Table, column: int) -> TimeUnit | None:
    for label in table.labels[column]:
        words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", label).lower())
        for unit, (_, names) in UNITS.items():
            if any(re.fullmatch(names, word) for word in words):
                return unit
    return None


def _implied(values: Floats) -> TimeUnit | None:
    """Unix time shows its unit by its size, and a spreadsheet's days by steps that are round only in seconds."""
    middle, step = float(np.median(values)), _usual_step(values)
    for unit in ("s", "ms", "us", "ns"):
        if 6e8 < middle * UNITS[unit][0] < 4.2e9:
            return unit
    odd = abs(step * 1e3 - round(step * 1e3)) > 0.005 or step < 1e-4
    return "d" if 3e4 < middle < 7e4 and 0 < step < 0.05 and odd else None
