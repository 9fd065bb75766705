"""Named columns, whatever kind of file they came from."""

import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from difflib import get_close_matches

from autotuner.core.control.model import Floats
from autotuner.logs.hints import Hints, Unreadable

MOST_ROWS = 3_000_000
SAMPLED = 600  # rows, from which the columns are recognised
_LISTED = 20  # names in a message
_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])\s*$")
_PATH_JOINT = r"[/\\.:!]\s*"


class Table(ABC):
    labels: list[list[str]]
    """For each column, its names, descriptions and units."""
    sample: list[list[str]]
    """For each column, its first cells."""
    lines: Sequence[int]
    """For each loaded row, where it is in the file."""

    def __init__(self, hints: Hints, told: str) -> None:
        self.hints = hints
        self.notes = [told]
        """How the file was read, for the user to check."""
        self.guesses: list[str] = []
        """What was ambiguous and was settled by likelihood."""
        self.header_block: list[str] = []
        """The lines that describe the data."""

    @abstractmethod
    def load(self, columns: Iterable[int]) -> None:
        """Reads these columns whole."""

    @abstractmethod
    def cells(self, column: int) -> list[str]:
        """A loaded column as text."""

    @abstractmethod
    def numbers(self, column: int, *, whole: bool = True) -> Floats:
        """The loaded column, or just its sample, with NaN where there is no value."""

    def own_time(self, column: int) -> int | None:
        """The column with this one's times, if the file says which that is."""
        return None

    @property
    def width(self) -> int:
        return len(self.labels)

    def name(self, column: int) -> str:
        return repr(self.titles()[column]) if self.labels[column] else f"column {column + 1}"

    def titles(self) -> list[str]:
        """For each column, the first of its labels that no other has."""
        counts = Counter(label for labels in self.labels for label in set(labels))
        return [min(labels, key=lambda label: counts[label] > 1, default="") for labels in self.labels]

    def find(self, key: str, flag: str) -> int:
        """A column by name, or by number from 1."""
        matches = named(key, self.labels)
        if len(matches) == 1:
            return matches[0]
        if key.isdecimal() and 1 <= int(key) <= self.width:
            return int(key) - 1
        if matches:
            columns, titles = " and ".join(str(k + 1) for k in matches), [self.titles()[k] for k in matches]
            apart = f"one of {', '.join(titles)}, or " * (len(set(titles)) == len(titles))
            raise Unreadable(f"{flag}: {key!r} names columns {columns}: give {apart}a number")
        titles = list(filter(None, self.titles()))
        raise not_found(key, flag, "column", titles, f"numbered 1 to {self.width}")

    def matching(self, pattern: str, besides: Iterable[int | None] = ()) -> list[int]:
        """The columns with a label in which the pattern is found."""
        taken = set(besides)
        return [
            k
            for k, labels in enumerate(self.labels)
            if k not in taken and any(re.search(pattern, label, re.IGNORECASE) for label in labels)
        ]


def named(key: str, labels: Sequence[Sequence[str]]) -> list[int]:
    """Which of them the key names best: as it is, in any case, without the unit, or as the end of a path."""
    tail = re.compile(_PATH_JOINT + re.escape(_folded(key)) + "$")
    tests: list[Callable[[str], object]] = [
        lambda label: label == key,
        lambda label: _folded(label) == _folded(key),
        lambda label: _bare(label) == _folded(key),
        lambda label: _bare(label) == _bare(key),
        lambda label: not key.isdecimal() and (tail.search(_folded(label)) or tail.search(_bare(label))),
    ]
    matches = ([k for k, each in enumerate(labels) if any(map(test, each))] for test in tests)
    return next(filter(None, matches), [])


def not_found(key: str, flag: str, kind: str, names: list[str], otherwise: str = "none") -> Unreadable:
    near = get_close_matches(key, names, n=1)
    there = ", ".join(names[:_LISTED]) + f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)
    return Unreadable(
        f"{flag}: no {kind} {key!r}{f' (did you mean {near[0]}?)' if near else ''}; "
        f"the {kind}s are {there or otherwise}"
    )


def check_length(rows: int) -> None:
    if rows > MOST_ROWS:
        raise Unreadable(f"over {MOST_ROWS:,} rows: export less of it")


def _folded(text: str) -> str:
    return " ".join(text.casefold().split())


def _bare(text: str) -> str:
    return _folded(_UNIT.sub("", text) or text)
