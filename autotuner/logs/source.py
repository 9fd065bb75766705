"""A file as lines, and as rows of text cells: decoding, the separator, and workbooks."""

import codecs
import csv
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from itertools import chain, islice
from operator import methodcaller
from pathlib import Path

from autotuner.core.encoding import marked_encoding
from autotuner.logs.cells import count_values
from autotuner.logs.hints import Hints, Unreadable
from autotuner.logs.table import SAMPLED

LARGEST = 256 << 20
_BLOCK = 1 << 16  # characters
_STRAY = "\ufeff\x1a\0"  # from joined files, from DOS, and from a serial port that was just opened
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_CONTROL = re.compile(r"[\0-\x08\x0e-\x1a]")
_MOST_CONTROL = 0.05  # of the characters; binary data has nearly twice that
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_NAMED = {"tab": "\t", "\\t": "\t", "space": " "}
# Between runs of spaces, quoted text is one cell, and so is a date with its time of day.
_SPACED = re.compile(r'"[^"]*"|\d+[-/.]\w+[-/.]\d+ \d+:\S+(?: [AP]M)?|\S+')
_SPACED_COMMAS = re.compile(r",\d+ +[-\d]|\d +-?\d+,\d+\s*$")


@dataclass(frozen=True)
class Source:
    """`rows` reads the file anew each time, so that a large one need not be held whole."""

    rows: Callable[[], Iterator[list[str]]]
    told: str
    separator: str | None


@dataclass(frozen=True)
class Text:
    """`blocks` reads the file anew each time, some lines at once and without their ends."""

    blocks: Callable[[], Iterator[list[str]]]
    told: str
    head: list[str]

    def lines(self) -> Iterator[str]:
        return chain.from_iterable(self.blocks())


def decoded(path: Path, start: bytes, hints: Hints) -> Text:
    stray_zeros = b"\0" in start[:2] and start.count(0) < len(start) / 4  # UTF-16 has one with each digit
    encoding = hints.encoding or marked_encoding(b"" if stray_zeros else start)
    try:
        "".encode(encoding)
    except LookupError:
        raise Unreadable(f"--encoding: {encoding!r} is no encoding") from None
    told = encoding.upper().removesuffix("-SIG")
    if encoding == "utf-8-sig" and not _is_utf8(path):
        encoding, told = "cp1252", "not UTF-8, so taken as Windows-1252 (--encoding)"

    def blocks() -> Iterator[list[str]]:
        with path.open(encoding=encoding, errors="replace") as file:
            while block := file.read(_BLOCK) + file.readline(_BLOCK):
                block = _COLOUR.sub("", block) if "\x1b" in block else block
                for stray in _STRAY:
                    block = block.replace(stray, "")
                yield block.removesuffix("\n").split("\n")

    head = start.decode(encoding, errors="replace").rstrip("\0")  # a power cut can leave zeros at the end
    if len(_CONTROL.findall(head)) > _MOST_CONTROL * len(head):
        raise Unreadable("not a text file, a workbook or a MATLAB file")
    sample = list(islice(chain.from_iterable(blocks()), SAMPLED))
    return Text(blocks, told, sample)


def separated(text: Text, hints: Hints) -> Source:
    sample = text.head
    declared = re.fullmatch(r'"?sep=(.)"?', sample[0]) if sample else None
    separator = _NAMED.get(hints.separator or "", hints.separator) or (
        declared[1] if declared else _sniff(sample)
    )
    if len(separator) != 1 or separator in '"\r\n':
        raise Unreadable("--separator: give one character, tab or space")
    told = f"{text.told}, separated by {_SEPARATORS.get(separator, repr(separator))}"
    return Source(
        lambda: chain.from_iterable(_split(block, separator) for block in text.blocks()), told, separator
    )


def _is_utf8(path: Path) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        with path.open("rb") as file:
            while block := file.read(1 << 20):
                decoder.decode(block)
    except UnicodeDecodeError:
        return False
    return True


def _split(lines: list[str], separator: str) -> Iterator[list[str]]:
    """Line by line, so that one stray quote cannot swallow the rest of the file."""
    if separator == " ":
        return (
            [cell.strip('"') for cell in _SPACED.findall(line.lstrip("#% "))] if _spaced(line) else ["#"]
            for line in lines
        )
    if '"' not in "".join(lines):
        return map(methodcaller("split", separator), lines)
    return (
        next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        if '"' in line
        else line.split(separator)
        for line in lines
    )


def _spaced(line: str) -> bool:
    """A commented header counts; commented data do not."""
    return not re.match(r"\s*[#%]\s*[-+\d]", line)


def _sniff(sample: list[str]) -> str:
    """The separator under which most of the text is values, in rows of one width."""

    def merit(separator: str) -> int:
        rows = [[cell for cell in row if cell.strip()] for row in _split(sample, separator)]
        widths: Counter[int] = Counter()
        for row in rows:
            if count_values(row) >= 2:
                widths[len(row)] += 1
        others = [other for other in ";\t|" if other != separator]
        clean = sum(
            not any(other in cell.strip() for cell in row for other in others) for row in rows if len(row) > 1
        )
        return min(widths.total(), clean)

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    best = max(merits.values())
    if not best:
        raise Unreadable("no rows with two numbers or more were found; if there are some, give --separator")
    # "1,5 2,5" also splits at its commas, into cells that are no numbers.
    if merits[" "] >= 0.9 * best and sum(bool(_SPACED_COMMAS.search(line)) for line in sample) > best / 2:
        return next(s for s in _SEPARATORS if s != "," and merits[s] >= 0.9 * best)
    return next(separator for separator, score in merits.items() if score >= 0.9 * best)


def workbook(path: Path, hints: Hints) -> Source:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                if sum(entry.file_size for entry in archive.infolist()) > 2 * LARGEST:
                    raise Unreadable(f"unpacks to over {2 * LARGEST >> 20} MiB: export less of it")
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        if hints.sheet and hints.sheet not in book.sheet_names:
            raise Unreadable(f"--sheet: there is no {hints.sheet!r}, only {', '.join(book.sheet_names)}")
        sheets = map(book.get_sheet_by_name, [hints.sheet] if hints.sheet else book.sheet_names)
        sheet = max(sheets, key=lambda sheet: sheet.height)
    except (CalamineError, zipfile.BadZipFile, ValueError) as error:
        raise Unreadable(f"not a workbook that can be read: {error}") from error

    def rows() -> Iterator[list[str]]:
        for row in sheet.iter_rows():
            yield list(map(_as_text, row))

    return Source(rows, f"sheet {sheet.name!r}" + (" (--sheet)" if len(book.sheet_names) > 1 else ""), None)


def _as_text(cell: object) -> str:
    """A number with three decimals gets a fourth, so that they cannot be taken for a group of thousands."""
    cell = cell.total_seconds() if isinstance(cell, timedelta) else cell
    text = str(cell)
    return f"{text}0" if isinstance(cell, float) and text[-4:-3] == "." else text
