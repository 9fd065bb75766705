"""Lines of `name: value` or `name=value` among other output.

Arduino's serial plotter takes `name:value`, apart by spaces, tabs or commas. Marlin follows a temperature with
`/target`. Klipper writes `Stats <seconds>:`, and then each `section:` ahead of its `name=value` pairs.
"""

import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from autotuner.logs.cells import STATES, is_value, tidy
from autotuner.logs.channels import Channel, ChannelTable
from autotuner.logs.hints import Hints, Unreadable
from autotuner.logs.source import Text
from autotuner.logs.stamps import stamp_seconds
from autotuner.logs.table import Table, check_length

_LEAST_LINES = 10  # that start with the same name: fewer are a header block
_ENOUGH_LINES = 2000  # of one kind, to tell which kind of file it is
_MOST_NAMES = 2000
_NUMBER = r"[-+−]?(?:\d+(?:\.\d*|,\d+(?![.,:]?\d))?|\.\d+)(?:[eE][-+]?\d+)?"
_UNIT = r"°[CF]?|[CFK%]|[mk]?[VAW]|[mµun]?s|sec|min|h|rpm|RPM|Hz|[cm]?m|m?bar|k?Pa|deg[CF]?"
_PAIR = re.compile(
    rf"""(?<=[^\s:=])["']?[ \t]*([:=]),?[ \t]*["']?({_NUMBER}|(?i:nan|{"|".join(STATES)})\b)(?![:/-]\d|\.?\d)"""
    rf"(?: ?({_UNIT})(?![\w@]| ?[:=]))?(?: /({_NUMBER}))?"
)
_CLOCK = re.compile(r":\d\d:\d")  # which is much quicker to seek than a whole stamp
_STAMP = re.compile(
    r"(?<!\d)((?:\d{1,4}[-/.]\d\d?[-/.]\d{1,4}[ T])?\d\d?:\d\d:\d\d(?:[.,:]\d+)?(?: ?[AP]M|Z|[-+]\d\d:?\d\d)?)"
)
_ELAPSED = re.compile(rf"(Stats )?\[?\s*({_NUMBER})[\]:,;\s]")
_NAME = re.compile(r"(?:[^\W\d]|@)(?:[\w@./°% -]|\([^()]*\)|\[[^\[\]]*\])*$")
_SECTION = re.compile(r"([\w.-]+): +[^:]*$")
_STAMPS, _ELAPSED_TIME, _KLIPPER_TIME = "time stamp", "elapsed", "Stats (s)"


def is_labelled(text: Text) -> bool:
    """Whether more lines have pairs than are rows of a table. Klipper's first follow all of its configuration."""
    firsts, plain = Counter[str](), 0
    for line in text.lines():
        stamp, rest = _stamped(line)
        first = next(_pairs(rest), None)
        values = bool(stamp) + sum(map(is_value, re.split(r"[\s,;|]+", _PAIR.sub(" ", rest), maxsplit=20)))
        if first and values <= 2:  # with more, it is a row of a table with a remark
            firsts[first[0]] += 1
        elif values >= 2:
            plain += 1
        if plain > _ENOUGH_LINES or (first and firsts[first[0]] > _ENOUGH_LINES):
            break
    return sum(count for count in firsts.values() if count >= _LEAST_LINES) > plain


def labelled_table(text: Text, hints: Hints) -> Table:
    """A row ends where a name comes again, or where a line has a time and several values of its own."""
    rows: dict[str, array[int]] = defaultdict(lambda: array("l"))
    values: dict[str, array[float]] = defaultdict(lambda: array("d"))
    units, stamps, lines, seen = dict[str, str](), list[str](), array("l"), set[str]()
    commas = False
    for number, line in enumerate(text.lines(), 1):
        stamp, rest = _stamped(line)
        if not (pairs := list(_pairs(rest))):
            continue
        if not stamp and (elapsed := _ELAPSED.match(line)):
            pairs.insert(0, (_KLIPPER_TIME if elapsed[1] else _ELAPSED_TIME, elapsed[2], ""))
        names = {pair[0] for pair in pairs}
        if not lines or not seen.isdisjoint(names) or (stamp and len(pairs) > 1):
            lines.append(number)
            stamps.append(stamp)
            seen.clear()
            check_length(len(lines))
        seen |= names
        for name, value, unit in pairs:
            if name in rows or len(rows) < _MOST_NAMES:
                rows[name].append(len(lines) - 1)
                values[name].append(_number(value, hints))
                commas |= "," in value
                if unit:
                    units[name] = unit
    channels = [
        Channel(_labels(name, units.get(name, "")), np.array(values[name]), np.array(rows[name]))
        for name in rows
    ]
    if not channels:
        raise Unreadable("no line has a name with a value")
    notes = ["decimal commas (--decimal)"] * (commas and hints.decimal != "point")
    if sum(map(bool, stamps)) > len(stamps) / 2:
        seconds = stamp_seconds(stamps, hints.dates, notes)
        channels.append(Channel([_STAMPS, "s"], np.where(list(map(bool, stamps)), seconds, np.nan)))
    table = ChannelTable(channels, hints, f"{text.told}, lines of names and values", lines)
    table.notes += notes
    table.header_block = text.head
    return table


def _stamped(line: str) -> tuple[str, str]:
    """The line's first time stamp, and the rest of it; nothing of a comment."""
    if line.startswith("#"):
        return "", ""
    stamp = _CLOCK.search(line) and _STAMP.search(line)
    return (stamp[1], f"{line[: stamp.start()]};{line[stamp.end() :]}") if stamp else ("", line)


def _pairs(line: str) -> Iterator[tuple[str, str, str]]:
    """Each name with its value and its unit."""
    end, section = 0, ""
    for pair in _PAIR.finditer(line):
        name, opened = _name(line[end : pair.start()].lstrip("0123456789.:, "))
        end, section = pair.end(), opened or section
        if name:
            name = f"{section}.{name}" if section and pair[1] == "=" else name
            yield name, pair[2], pair[3] or ""
            if pair[4]:
                yield f"{name}.target", pair[4], ""


@lru_cache(maxsize=_MOST_NAMES)
def _name(before: str) -> tuple[str, str]:
    """The name at the end of this text, and the section that it opens, if any."""
    name, section = _NAME.search(tidy(before[-100:])), _SECTION.search(before[-100:])
    opened = section[1] if section and not is_value(section[1]) else ""
    return " ".join(name[0].split()).removeprefix("ok ") if name else "", opened


def _number(value: str, hints: Hints) -> float:
    try:
        return float(value)
    except ValueError:
        if value.lower() in STATES:
            return STATES[value.lower()]
        return float(tidy(value).replace(",", "" if hints.decimal == "point" else "."))


def _labels(name: str, unit: str) -> list[str]:
    """Words ahead of a name may be other output, so it is a path too, whose end is enough."""
    return [label for label in dict.fromkeys([name, re.sub(r" (?![(\[])", "/", name), unit]) if label]
