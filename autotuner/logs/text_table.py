"""Finding the table in rows of text: where its data begin and end, what its columns are called, and their cells."""

import re
from array import array
from bisect import bisect_left
from collections import Counter, deque
from collections.abc import Iterable
from itertools import islice
from operator import itemgetter

from autotuner.core.control.model import Floats
from autotuner.logs.cells import count_values, decimal_mark, is_stamp, is_value, likelier_mark, numbers, tidy
from autotuner.logs.hints import Hints, Unreadable
from autotuner.logs.source import Source
from autotuner.logs.table import SAMPLED, Table, check_length

_COMMENT = ("#", "%", "//", "!", "*")
_BATCH = 250  # rows: few enough to be freed before the garbage collector comes to look at them
_LONGEST_SUMMARY = 30  # rows
_SUMMARY = re.compile(
    r"(summary|statistics|stats|results?|totals?|sum|mean|average|avg|median|min(imum)?|max(imum)?|std|stdev|"
    r"standard dev\w*|rms|count|samples|rows|mittelwert|summe|moyenne)(?![^\W\d_])",
    re.IGNORECASE,
)


class TextTable(Table):
    def __init__(self, source: Source, hints: Hints) -> None:
        rows = [[tidy(cell) for cell in row] for row in islice(source.rows(), SAMPLED)]
        self._source, self._first = source, _first_data_row(rows)
        data = [row for row in rows[self._first :] if _values(row) >= 2]
        width = max(Counter(map(_filled_width, data)).most_common(1)[0][0], _filled_width(data[0]))
        headers = _headers(rows[: self._first], width)
        width = max([width, *map(_filled_width, headers)])
        super().__init__(
            hints, source.told + (f", data from line {self._first + 1}" if headers else ", no header")
        )
        self.labels = [[row[k] for row in headers if k < len(row) and row[k]] for k in range(width)]
        self.sample = [[row[k] if k < len(row) else "" for row in data] for k in range(width)]
        self.header_block = [
            (" " if source.separator == " " else "\t").join(row) for row in rows[: self._first]
        ]
        self._cells: dict[int, list[str]] = {}
        if source.separator == "," and headers and not any(self.labels[max(map(len, headers)) :][:1]):
            self._check_commas(max(map(len, headers)))

    def _check_commas(self, named: int) -> None:
        if named < self.width and all(cell.isdigit() for cell in self.sample[-1] if cell):
            raise Unreadable(
                f"the header has {named} columns and the data {self.width}: if commas are both separator and decimal "
                "mark, export the file again with semicolons or quotes"
            )

    def load(self, columns: Iterable[int]) -> None:
        """In one pass, leaving out comments, empty rows and a summary at the end."""
        self._cells, lines, too_wide = {column: [] for column in columns}, array("l"), 0
        last: deque[tuple[int, list[str]]] = deque(maxlen=_LONGEST_SUMMARY)
        numbered = islice(enumerate(self._source.rows(), 1), self._first, None)
        while batch := list(islice(numbered, _BATCH)):
            last.extend(batch[-_LONGEST_SUMMARY:])
            rows = list(map(itemgetter(1), batch))
            if not self._regular(rows):
                batch = [
                    (k, row) for k, row in batch if len(row) > 1 and not row[0].lstrip().startswith(_COMMENT)
                ]
                wide = {k: row for k, row in batch if any(map(is_value, filter(None, row[self.width :])))}
                too_wide = too_wide or next((k for k, row in wide.items() if not self._is_message(row)), 0)
                batch = [(k, row) for k, row in batch if k not in wide]
                rows = [row + [""] * (self.width - len(row)) for _, row in batch]
            lines.extend(map(itemgetter(0), batch))
            for column, cells in self._cells.items():
                cells.extend(map(itemgetter(column), rows))
            check_length(len(lines))
        summary = self._summary([(line, row) for line, row in last if any(map(str.strip, row))])
        if too_wide and not 0 < summary <= too_wide:
            raise Unreadable(f"line {too_wide} has more cells than the {self.width} of the other rows")
        if summary:
            self.notes.append(f"a summary from line {summary} left out")
            del lines[bisect_left(lines, summary) :]
            for cells in self._cells.values():
                del cells[len(lines) :]
        self.lines = lines

    def _regular(self, rows: list[list[str]]) -> bool:
        """Whether all are surely data, which spares looking at each."""
        if set(map(len, rows)) != {self.width}:
            return False
        starts = "".join(map(itemgetter(0), rows))
        return not any(mark in starts for mark in _COMMENT)

    def _is_message(self, row: list[str]) -> bool:
        """It starts with a word, where the data start with a value."""
        return is_value(self.sample[0][0]) and tidy(row[0])[:1].isalpha() and not is_value(row[0])

    def _summary(self, last: list[tuple[int, list[str]]]) -> int:
        """The line from which the last rows are mostly words, or that has a word such as Mean; else 0."""
        messages = [self._is_message(row) and tidy(row[0]) not in self.labels[0] for _, row in last]
        for place, (line, row) in enumerate(last):
            if self._names_a_statistic(row) or (
                messages[place] and 2 * sum(messages[place:]) >= len(last) - place
            ):
                return line
        return 0

    def _names_a_statistic(self, row: list[str]) -> bool:
        column, word = next(((k, cell) for k, cell in enumerate(map(tidy, row)) if cell), (0, ""))
        if column >= self.width or not _SUMMARY.match(word.lstrip("-=#*[ ")):
            return False
        usual = self.sample[column][0]  # a column of tags may have such words in its data
        return (not usual or is_value(usual)) and word not in self.labels[column]

    def cells(self, column: int) -> list[str]:
        return self._cells[column]

    def numbers(self, column: int, *, whole: bool = True) -> Floats:
        cells = self._cells[column] if whole else self.sample[column]
        spread = cells[:: 1 + len(cells) // 3000]
        mark = (
            self.hints.decimal
            or decimal_mark(spread)
            or decimal_mark([c for other in self.sample for c in other[:100]])
        )
        if mark is None:
            mark, guessed = likelier_mark(spread)
            if guessed and whole:
                self.guesses.append(
                    f"{self.name(column)} has values such as {spread[0]}, read with a decimal comma; if the comma "
                    "groups thousands, give --decimal point"
                )
        if mark == "comma" and "decimal commas" not in self.notes and any("," in cell for cell in spread):
            self.notes.append("decimal commas")
        return numbers(cells, mark)


def _values(row: list[str]) -> int:
    return 0 if row and row[0].startswith(_COMMENT) else count_values(row)


def _filled_width(row: list[str]) -> int:
    return max((k + 1 for k, cell in enumerate(row) if cell), default=0)


def _first_data_row(rows: list[list[str]]) -> int:
    """The first row of values that is followed by more of them; a preamble may hold numbers too."""
    filled = [(index, _values(row)) for index, row in enumerate(rows) if any(row)]
    counts = Counter(count for _, count in filled if count >= 2)
    if not counts:
        raise Unreadable("no rows with two numbers or more were found")
    usual = counts.most_common(1)[0][0]
    starts = [rows[index][0] for index, count in filled if count == usual]
    # Where the data start with a value, a row that starts with a word describes them.
    timed = sum(map(is_value, starts)) > len(starts) / 2
    for place, (index, count) in enumerate(filled):
        if timed and rows[index][0][:1].isalpha() and not is_value(rows[index][0]):
            continue
        following = [
            later for at, later in filled[place + 1 : place + 9] if not rows[at][0].startswith(_COMMENT)
        ][:4]
        words = sum(bool(cell) and not is_value(cell) for cell in rows[index])
        # A column of tag names is text in every row; a header with a few numbers for names has more.
        if count >= max(2, usual - 1) and all(following) and (count >= usual or words <= 1):
            return index
    return next(index for index, count in filled if count == usual)


def _headers(rows: list[list[str]], width: int) -> list[list[str]]:
    """The rows above the data that have a word for nearly every column, or a unit for some, below such a row."""
    rows = [[row[0].lstrip("".join(_COMMENT) + " "), *row[1:]] for row in rows if row]
    words = [sum(bool(cell) and not is_value(cell) for cell in row) for row in rows]
    most = min(max(words, default=0), width)
    full = [k for k, count in enumerate(words) if count >= max(2, most - 1)]
    if not full:
        return []
    # A title with separators in it can look like a header, but an empty row tends to follow it.
    block = [k for k in full if all(any(row) for row in rows[k : full[-1]])]
    names, *more = rows[block[0] :]
    # A row of data that lacks its value is no header.
    rows = [names, *(row for row in more if not any(map(is_stamp, row)))]
    return [row for row in rows if len(row) >= min(most, len(names)) and _values(row) < 2]
