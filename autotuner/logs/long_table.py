"""Tables with a row for each value: its tag, its time and the value. Home Assistant and historians export these."""

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from autotuner.logs.cells import is_value, tidy
from autotuner.logs.hints import Unreadable
from autotuner.logs.table import Table, named, not_found
from autotuner.logs.time_column import companions, find_time

_VALUE = r"^_?(value|val|state|wert|valeur|valor|reading)\b|value$"
_TAG = r"tag|entity|name|point|item|signal|variable|field|topic|channel|key|metric|id$"
_SYMBOL = 3  # characters: a tag so short may be a symbol, whose case matters
_ON_CHANGE = r"^last.changed$"  # Home Assistant keeps a state only when it changes


@dataclass(frozen=True, eq=False)
class Place:
    name: str
    column: int
    rows: NDArray[np.bool_]


@dataclass(frozen=True)
class LongTable:
    table: Table
    time: int
    tags: list[int]
    """The columns of text, any of which may hold the tags."""
    value: int

    @classmethod
    def of(cls, table: Table, time: int | None) -> Self | None:
        """None unless the table has a time, text, and one column that could be the values."""
        values = table.matching(_VALUE)
        time = find_time(table, values) if time is None else time
        if time is None:
            return None
        free = [k for k in range(table.width) if k not in companions(table, time) and any(table.sample[k])]
        texts = [k for k in free if np.mean([is_value(cell) for cell in table.sample[k] if cell]) < 0.5]
        values = [k for k in values if k in free] or [k for k in free if k not in texts]
        tags = sorted(set(texts) - set(values), key=lambda k: (k not in table.matching(_TAG), k))
        return cls(table, time, tags, values[0]) if tags and len(values) == 1 else None

    @property
    def on_change(self) -> bool:
        return self.time in self.table.matching(_ON_CHANGE)

    def columns(self, keys: Iterable[str]) -> list[int]:
        """Those to load for these keys."""
        return [*self.tags, self.value, *(k for key in keys for k in named(key, self.table.labels))]

    def find(self, key: str, flag: str) -> Place:
        """A tag, or else a column of its own, as an attribute has in Home Assistant's history."""
        table, known = self.table, list[str]()
        for column in self.tags:
            cells = table.cells(column)
            tags = {cell: tidy(cell) for cell in dict.fromkeys(cells)}
            names = [
                name for name in dict.fromkeys(tags.values()) if name and name not in table.labels[column]
            ]
            matches = [names[k] for k in named(key, [[name] for name in names])]
            if len(set(map(_spelling, matches))) > 1:
                raise Unreadable(f"{flag}: {key!r} names the tags {' and '.join(matches)}: give one in full")
            if matches:
                own = {cell for cell, tag in tags.items() if _spelling(tag) == _spelling(matches[0])}
                return Place(repr(matches[0]), self.value, np.fromiter(map(own.__contains__, cells), bool))
            known = known or names
        if not named(key, table.labels):
            columns = ", ".join(filter(None, table.titles())) or "unnamed"
            raise Unreadable(f"{not_found(key, flag, 'tag', known)}; the columns are {columns}")
        column = table.find(key, flag)
        rows = np.array([bool(cell.strip()) for cell in table.cells(column)])
        owners = {tidy(tag) for tag, filled in zip(table.cells(self.tags[0]), rows, strict=True) if filled}
        if len(owners := owners - set(table.labels[self.tags[0]])) > 1:
            raise Unreadable(
                f"{flag}: {table.name(column)} has values of {' and '.join(sorted(owners)[:5])}: name a tag, or "
                "export only one of them"
            )
        return Place(table.name(column), column, rows)


def _spelling(tag: str) -> str:
    """The same for each way in which one tag may have been typed."""
    return tag if len(tag) <= _SYMBOL else unicodedata.normalize("NFKC", tag).casefold().rstrip(".")
