"""A LabVIEW measurement file as channels.

It has segments, each with its channels' names, units, start and `Delta_X`. `X_Columns` says whether the times
are written out: not at all, once, or ahead of each channel.
"""

from typing import Any

import numpy as np

from autotuner.core.control.model import Floats
from autotuner.logs.channels import Channel, ChannelTable
from autotuner.logs.hints import Hints, Unreadable
from autotuner.logs.source import Text
from autotuner.logs.stamps import stamp_seconds
from autotuner.logs.table import Table

_X, _COMMENT = "X_Value", "Comment"

Segment = dict[str, Any]


def is_labview(text: Text) -> bool:
    return bool(text.head) and text.head[0].startswith("LabVIEW Measurement")


def labview_table(text: Text, hints: Hints) -> Table:
    import lvm_read

    try:
        # Not by its `read`, which would unpickle any file of the same name that lies beside this one.
        file = lvm_read.read_str("\n".join(_without_gaps(text)))
        segments = [file[k] for k in range(file["Segments"]) if len(file[k]["data"])]
        channels = _channels(segments, hints)
    except (ValueError, KeyError, IndexError, TypeError, SyntaxError) as error:
        raise Unreadable(
            "not a LabVIEW measurement file that can be read: a segment's header is damaged, or has no data after it"
        ) from error
    return ChannelTable(channels, hints, f"{text.told}, LabVIEW measurement file")


def _without_gaps(text: Text) -> list[str]:
    """An empty line opens a segment, so only one that is followed by a segment's header is kept."""
    lines: list[str] = []
    for line in text.lines():
        if line.startswith("Channels"):
            lines.append("")
        if line.strip("\t, "):
            lines.append(line.rstrip(" "))
    return lines


def _channels(segments: list[Segment], hints: Hints) -> list[Channel]:
    first = segments[0]
    names = first["Channel names"]
    if any(segment["Channel names"] != names for segment in segments):
        raise Unreadable("its segments have different channels: split the file")
    # The header's lists leave out the first column, which the data have only if it holds times.
    shift = names[0] == _X
    channels: list[Channel] = []
    time = None
    for column, name in enumerate(names):
        if name in (_X, _COMMENT) or column >= first["data"].shape[1]:
            continue
        place = column - shift
        if time is None or not shift or names[column - 1] == _X:
            dimension = _entry(first, "X_Dimension", place) or "Time"
            unit = _entry(first, "X_Unit_Label", place) or {"Time": "s", "Frequency": "Hz"}.get(dimension, "")
            times = _times(segments, column - 1 if shift else None, place, hints)
            if time is None or not np.array_equal(times, time.values, equal_nan=True):
                channels.append(time := Channel([_X, dimension, unit], times))
        values = np.concatenate([segment["data"][:, column] for segment in segments])
        channels.append(
            Channel([name, *filter(None, [_entry(first, "Y_Unit_Label", place)])], values, time=time)
        )
    return channels


def _entry(segment: Segment, key: str, place: int) -> str:
    return "".join(segment.get(key, [])[place : place + 1]).strip()


def _times(segments: list[Segment], column: int | None, place: int, hints: Hints) -> Floats:
    """Where each segment counts from its own start, its date and time of day say when that was."""
    parts = [
        segment["X0"][place] + segment["Delta_X"][place] * np.arange(len(segment["data"]))
        if column is None
        else segment["data"][:, column]
        for segment in segments
    ]
    if len(parts) > 1 and parts[1][0] <= parts[0][0]:
        stamps = [f"{_entry(each, 'Date', place)} {_entry(each, 'Time', place)}" for each in segments]
        starts = stamp_seconds(stamps, hints.dates, [])
        parts = [part + start for part, start in zip(parts, starts - starts[0], strict=True)]
    return np.asarray(np.concatenate(parts), dtype=float)
