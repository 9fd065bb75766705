"""What the lines above the data say of their period and their units."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from autotuner.logs.cells import decimal_mark, numbers
from autotuner.logs.hints import Decimal, TimeUnit

UNITS: dict[TimeUnit, tuple[float, str]] = {
    "ns": (1e-9, "ns|nanos(?:econds?)?"),
    "us": (1e-6, "[uµμ]s(?:ecs?)?|micros(?:econds?)?"),
    "ms": (1e-3, "ms(?:ecs?)?|millis(?:ec(?:ond)?s?)?"),
    "min": (60.0, "mins?|minute[sn]?"),
    "h": (3600.0, "h|hrs?|hours?"),
    "d": (86400.0, "d|days?"),
    "s": (1.0, "s|secs?|seconds?|sekunden?"),
}
_RATES = {"hz": 1.0, "khz": 1e3, "s/s": 1.0, "sa/s": 1.0, "sps": 1.0, "ks/s": 1e3, "samples/s": 1.0}
_SAMPLING = r"(?:sampl\w*?|log\w*?|scan|record\w*?|acquisition|update|cycle|loop)[ _.-]?"
_PERIOD = (
    rf"{_SAMPLING}(?:period|interval)|(?:sampl\w*?|cycle)[ _.-]?time|(?:time[ _]?)?(?:period|interval|increment)"
    r"|time[ _]?step|delta[ _]?[tx]|x[ _]?increment|dt|ts|abtastzeit"
)
_RATE = rf"{_SAMPLING}(?:rate|freq\w*?)|rate|fs|abtastrate"
_START = r"(?:^|[\t#%;,]|  )\s*"
_NUMBER = r"((?:\d{1,3}(?:[ .,]\d{3})+|\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)(?![-:/.]?\d)"


@dataclass(frozen=True)
class Period:
    seconds: float
    said: str
    """The words that gave it."""
    has_unit: bool


def time_unit(word: str) -> TimeUnit | None:
    return next((unit for unit, (_, names) in UNITS.items() if re.fullmatch(names, word.lower())), None)


def stated_periods(lines: Iterable[str], mark: Decimal) -> list[Period]:
    """From lines such as `SampleTime[ms] 10` and `Rate: 50 Hz`; those with a unit come first.

    `mark` is the decimal mark of the data, for a number that does not show its own.
    """
    times, rates = "|".join(names for _, names in UNITS.values()), "|".join(_RATES)
    periods = []
    for line in lines:
        for key, units in ((_PERIOD, times + "|hz|khz"), (_RATE, f"{rates}|{times}")):
            unit = rf"(?:[ _]*(?:in )?[(\[]?({units})(?![\w/])[)\]]?)?"
            found = re.search(rf"{_START}((?:{key}){unit}[\s:=,;]+{_NUMBER}\t?{unit})", line, re.IGNORECASE)
            if (
                found
                and 0 < (value := float(numbers([found[3]], decimal_mark([found[3]]) or mark)[0])) < math.inf
            ):
                word = (found[2] or found[4] or "").lower()
                if named := time_unit(word):
                    seconds = value * UNITS[named][0]
                else:
                    seconds = 1 / (value * _RATES.get(word, 1.0)) if word or key == _RATE else value
                periods.append(Period(seconds, " ".join(found[1].split()), bool(word)))
    return sorted(periods, key=lambda period: not period.has_unit)


def stated_unit(lines: Iterable[str], quantity: str) -> str:
    """From lines such as `Time unit: ms` and `Frequency in Hz`; empty if there is none."""
    key = rf"(?:{quantity}|x|horizontal)[ _-]?(?:units?|base)[\s:=,;]+|(?:{quantity}) (?:is )?in "
    pattern = rf"{_START}(?:{key})([^\W\d][\w/]*)"
    return next((found[1] for line in lines if (found := re.search(pattern, line, re.IGNORECASE))), "")
