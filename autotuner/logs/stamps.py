"""Dates and times of day as seconds: day or month first, time zones, midnight and daylight saving."""

import math
import re
import warnings
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

import numpy as np
from dateutil import parser
from numpy.typing import NDArray

from autotuner.core.control.model import Floats
from autotuner.logs.cells import tidy
from autotuner.logs.hints import DateOrder, Unreadable

_DAY, _HOUR = 86400.0, 3600.0
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)  # Windows's own conversion refuses a time before it
_CLOCK = re.compile(
    r"T?(?<![\d:+])(\d{1,3}):(\d\d)(?::(\d\d))?(?:[.,:](\d+))? ?(?:([AaPp])\.?[Mm]\.?)? ?"
    r"(?:(?:UTC|GMT)? ?([-+])(\d\d):?(\d\d)?|Z|[A-Z]{2,5}\b)?"
)
_CHANGING_MONTHS = (3, 4, 9, 10, 11)


def stamp_seconds(cells: Sequence[str], order: DateOrder | None, notes: list[str]) -> Floats:
    """NaN where a cell is no date or time."""
    dates: dict[str, int] = {}
    which, clock, zoned = np.zeros(len(cells), dtype=int), np.full(len(cells), np.nan), False
    wrap = _DAY
    for row, cell in enumerate(cells):
        date = cell
        if match := _CLOCK.search(cell):
            clock[row], date = _clock(match), cell[: match.start()] + cell[match.end() :]
            zoned |= bool(match[6])
            wrap = _HOUR if match[4] and not match[3] else wrap
        which[row] = dates.setdefault(date, len(dates))
    texts = [tidy(date) for date in dates]
    if np.isnan(clock).all():
        clock = np.zeros(len(cells))
    if np.mean(np.array([not text for text in texts])[which[np.isfinite(clock)]]) > 0.5:
        return _unwrapped(clock, wrap)
    if len(texts) > 20_000:
        raise Unreadable("the time column is not dates with times of day: name another with --time")
    # A spreadsheet leaves out the time of day at midnight.
    seconds = _days(texts, which, order, notes) + np.nan_to_num(clock)
    return seconds if zoned else _without_daylight_saving(seconds, notes)


def _clock(match: re.Match[str]) -> float:
    hours, minutes, whole, fraction, half, sign, zone_hours, zone_minutes = match.groups()
    part = float(f"0.{fraction}") if fraction else 0.0
    if whole is None and fraction:  # minutes and seconds, as a spreadsheet shortens them
        return 60 * int(hours) + int(minutes) + part
    hour = int(hours) % 12 + 12 * (half in "Pp") if half else int(hours)
    zone = int(sign + "1") * (_HOUR * int(zone_hours) + 60 * int(zone_minutes or 0)) if sign else 0
    return _HOUR * hour + 60 * int(minutes) + int(whole or 0) + part - zone


def _unwrapped(clock: Floats, wrap: float) -> Floats:
    known = np.isfinite(clock)
    if clock[known].max() < wrap:
        clock[known] = np.unwrap(clock[known], period=wrap)
    return clock


def _days(
    texts: list[str],
    which: NDArray[np.int_],
    order: DateOrder | None,
    notes: list[str],
) -> Floats:
    """The reading of 01/02 under which the days lie closest together."""
    readings: dict[DateOrder, Floats] = {
        name: np.array([_day(text, name == "day-first") for text in texts])
        for name in ("day-first", "month-first")
    }
    if np.isnan(readings["day-first"]).all():
        raise Unreadable(f"{texts[0]!r} is no date: name another time column with --time")
    spans = {name: float(np.nanmax(days) - np.nanmin(days)) for name, days in readings.items()}
    if order is None:
        order = "day-first" if spans["day-first"] <= spans["month-first"] else "month-first"
        if len(set(spans.values())) > 1:
            if max(spans.values()) < 3 * spans[order] + 5 * _DAY:
                raise Unreadable(
                    f"dates such as {texts[0]!r} read either way: give --dates day-first or month-first"
                )
            notes.append(f"dates {order} (--dates)")
    return readings[order][which]


def _day(text: str, day_first: bool) -> float:
    if not re.search(r"\d+\D+\w+\D+\d|\d{8}", text):
        return math.nan
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            day = parser.parse(text, dayfirst=day_first and not re.match(r"\d{4}", text))
    except (ValueError, OverflowError):
        return math.nan
    return datetime(day.year, day.month, day.day, tzinfo=UTC).timestamp()


def _without_daylight_saving(seconds: Floats, notes: list[str]) -> Floats:
    """A jump of one hour, in the small hours of a weekend in spring or autumn, is the clock's and not the log's."""
    rows = np.flatnonzero(np.isfinite(seconds))
    steps = np.diff(seconds[rows])
    usual = float(np.median(steps)) if len(steps) else 0.0
    slack = min(max(3 * abs(usual), 1.5), _HOUR / 4)
    for at in np.flatnonzero(abs(abs(steps - usual) - _HOUR) < slack)[:20]:
        then = _EPOCH + timedelta(seconds=min(seconds[rows[at]], seconds[rows[at + 1]]) + slack)
        backwards = steps[at] * usual < 0
        if backwards or (
            then.month in _CHANGING_MONTHS and then.weekday() >= 4 and then.hour < 4 and then.minute < 31
        ):
            notes.append(f"a daylight-saving jump on {then:%Y-%m-%d} taken out")
            seconds = seconds - math.copysign(_HOUR, steps[at] - usual) * (np.arange(len(seconds)) > rows[at])
    return seconds
