"""Cells of text as numbers: decimal commas, grouped digits, units, and cells that hold no value."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from autotuner.core.control.model import Floats
from autotuner.logs.hints import Decimal

_NUMBER = re.compile(
    r"([-+]?(?:\d{1,3}(?:[ '’]\d{3})+(?:[.,]\d*)?|\d[\d.,]*|[.,]\d+)(?:[eEdD][-+]?\d+)?)"
    r" ?([^\d\s.,:;|/-][^\d:;,|\t]{0,7})?"
)
_STAMP = re.compile(r"\d{1,2}:\d\d|\d{1,4}[-/. ]\w{1,9}[-/. ]\d{2,4}")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_ACCOUNTED = re.compile(r"\(([\d.,]+(?:[eE][-+]?\d+)?)\)|([\d.,]+(?:[eE][-+]?\d+)?)-")
_PLAIN = str.maketrans("−–\xa0\u202f\u2009０１２３４５６７８９．－", "--   0123456789.-", "\u200b")
_AS_PYTHON = {
    "point": str.maketrans("dD", "ee", " '’,"),
    "comma": str.maketrans("dD,", "ee.", " '’."),
}
_BATCH = 2000  # cells
# The states of a switch, and of a thermostat's heater.
STATES = {"on": 1.0, "off": 0.0, "true": 1.0, "false": 0.0, "heating": 1.0, "idle": 0.0}
# What loggers write in place of a value.
_SENTINELS = (-9999, -999, -999.25, -999.9, -9999.9, -99999, 9999, 99999, 32767, -32768, 65535)


def tidy(cell: str) -> str:
    """Without the marks that make a spreadsheet keep a cell as text, and with a number's minus ahead of it."""
    cell = cell.translate(_PLAIN).strip().removeprefix("=").strip("\"'").strip()
    negative = cell.endswith((")", "-")) and _ACCOUNTED.fullmatch(cell)
    return f"-{negative[1] or negative[2]}" if negative else cell


def is_stamp(cell: str) -> bool:
    """Whether it is a date or a time of day."""
    cell = tidy(cell)
    if len(cell) > 45 or not _STAMP.search(cell) or re.search(r"[;\t|=]|:\d\d(\.\d+)?,\d+[,.]", cell):
        return False
    if re.fullmatch(r"[\d.,]+[eEdD]-\d+|\d{1,3}( \d{3})+([.,]\d*)?", cell):  # numbers with two joints in them
        return False
    return bool(re.match(r"\d|[A-Z][a-z]{2,8}[., ]+(\d|[A-Z])", cell)) and not _GROUPED["."].fullmatch(
        cell.split(",")[0]
    )


def is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(tidy(cell))) or tidy(cell).lower() in STATES or is_stamp(cell)


def count_values(row: Sequence[str]) -> int:
    """Beside a tag and a time stamp, the value may be any word."""
    count = sum(map(is_value, row))
    return 2 if count == 1 and sum(map(bool, row)) >= 3 and any(map(is_stamp, row)) else count


def decimal_mark(cells: Sequence[str]) -> Decimal | None:
    """The mark that these cells prove; "1,234" alone proves nothing."""
    votes: Counter[Decimal] = Counter()
    for digits in (
        match[1] for cell in cells if (match := _NUMBER.fullmatch(tidy(cell))) and not is_stamp(cell)
    ):
        last = max(".,", key=digits.rfind)
        if last in digits:
            grouping = digits.count(last) > 1
            if grouping or not _GROUPED[last].fullmatch(digits):
                votes["comma" if (last == ",") != grouping else "point"] += 1
    return votes.most_common(1)[0][0] if votes else None


def numbers(cells: Sequence[str], mark: Decimal) -> Floats:
    """NaN where a cell holds no value, or a suffix other than the column's usual unit."""
    usual = Counter(
        match[2] for cell in cells[:: 1 + len(cells) // 500] if (match := _NUMBER.fullmatch(tidy(cell)))
    )
    unit = usual.most_common(1)[0][0] if usual else None
    other = "," if mark == "point" else "."
    known: dict[str, float] = {}

    def number(cell: str) -> float:
        if cell not in known:
            match = _NUMBER.fullmatch(tidy(cell))
            # A spreadsheet may hold numbers and text in one column, each with a mark of its own.
            own = (other in cell and decimal_mark([cell])) or mark
            try:
                known[cell] = (
                    float(match[1].translate(_AS_PYTHON[own]))
                    if match and match[2] in (None, unit)
                    else STATES.get(tidy(cell).lower(), math.nan)
                )
            except ValueError:
                known[cell] = math.nan
        return known[cell]

    def batch(cells: Sequence[str]) -> Floats:
        """Plain numbers are read many times faster, all at once."""
        joined = "\n".join(cells)
        if "_" not in joined and (mark == "point" or "." not in joined):
            with suppress(ValueError):
                texts = cells if mark == "point" else joined.replace(",", ".").split("\n")
                return np.fromiter(map(float, texts), float, len(texts)).reshape(len(cells))
        return np.fromiter(map(number, cells), float, len(cells))

    return np.concatenate(
        [batch(cells[start : start + _BATCH]) for start in range(0, len(cells) + 1, _BATCH)]
    )


def likelier_mark(cells: Sequence[str]) -> tuple[Decimal, bool]:
    """For a column that proves nothing: the mark, and whether that is a guess.

    Grouped digits leave values below 1000 without a mark, so the reading with the smaller jumps is the one.
    """
    if not any("," in cell for cell in cells):
        return "point", False
    point, comma = (np.nansum(abs(np.diff(np.arcsinh(numbers(cells, mark))))) for mark in ("point", "comma"))
    if all("," in cell for cell in cells if is_value(cell)):
        return "comma", True
    return "point" if point < comma else "comma", False


def without_sentinels(values: Floats) -> Floats:
    """NaN for infinities, and for the usual stand-ins where they lie far from all else."""
    suspect = np.isin(values, _SENTINELS) | ~(abs(values) < 1e20)
    rest = values[~suspect]
    if not len(rest):
        return np.where(abs(values) < 1e20, values, np.nan)
    reach = 3 * np.ptp(rest) + abs(rest).max() / 2
    return np.where(suspect & ~(abs(values - np.median(rest)) < reach), np.nan, values)
