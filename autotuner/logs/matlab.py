"""The arrays of a MATLAB file as channels, named as MATLAB would index them."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from autotuner.logs.channels import Channel, ChannelTable
from autotuner.logs.hints import Hints, Unreadable
from autotuner.logs.table import Table

_MOST_SIGNALS = 200  # in one matrix: one with more is a picture or a map
_TIME = re.compile(r"(^|\.)(t|tout|time|X\.Data)$", re.IGNORECASE)


def is_matlab(path: Path, start: bytes) -> bool:
    """By the byte-order mark that ends its header. Level 4 has none, and starts with a small 32-bit number."""
    if start[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI"):
        return True
    return path.suffix.lower() == ".mat" and b"\0\0" in start[:4]


def matlab_table(path: Path, hints: Hints) -> Table:
    from pymatreader import read_mat

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of objects, which are named below if there is nothing else
            variables = {name: value for name, value in read_mat(path).items() if not name.startswith("__")}
    except Exception as error:  # a damaged file fails in any of scipy, zlib and HDF5, each in its own way
        raise Unreadable(f"not a MATLAB file that can be read: {error}") from error
    found = [channel for name, value in variables.items() for channel in _channels(name, value)]
    vectors = [channel for channel in found if len(channel.values) > 1]
    if len(vectors) < 2:
        raise Unreadable(
            "it has no two arrays of numbers. Only MATLAB can open a timeseries, table or other object: save its "
            "data as arrays or a struct"
        )
    times = [channel for channel in vectors if _TIME.search(channel.labels[0])]
    table = ChannelTable(
        [channel if channel in times else _timed(channel, times) for channel in vectors], hints, "MATLAB"
    )
    table.header_block = [
        f"{channel.labels[0].rpartition('.')[2]}\t{channel.values[0]:.17g}"
        for channel in found
        if len(channel.values) == 1
    ]
    return table


def _timed(channel: Channel, times: list[Channel]) -> Channel:
    """With the time vector of its length that is nearest to it in the tree of structs."""

    def nearness(time: Channel) -> int:
        struct = _TIME.sub(r"\1", time.labels[0])
        return len(struct) if channel.labels[0].startswith(struct) else -1

    fitting = (time for time in times if len(time.values) == len(channel.values))
    return replace(channel, time=max(fitting, key=nearness, default=None))


def _channels(name: str, value: object, aliases: tuple[str, ...] = ()) -> Iterator[Channel]:
    if isinstance(value, dict):
        yield from _of_struct(name, value)
    elif isinstance(value, list):
        for place, each in enumerate(value[:_MOST_SIGNALS], 1):
            yield from _channels(f"{name}{{{place}}}", each)
    elif isinstance(value, np.ndarray | np.number | int | float):
        numbers = np.atleast_1d(np.squeeze(value))
        if numbers.dtype.kind == "c":
            yield from _channels(f"real({name})", numbers.real)
            yield from _channels(f"imag({name})", numbers.imag)
        elif numbers.dtype.kind in "biuf" and numbers.ndim == 1:
            yield Channel([name, *aliases], np.asarray(numbers, dtype=float))
        elif numbers.ndim == 2 and min(numbers.shape) <= _MOST_SIGNALS:
            upright = numbers.shape[0] >= numbers.shape[1]
            for place, each in enumerate(numbers.T if upright else numbers, 1):
                yield from _channels(f"{name}(:,{place})" if upright else f"{name}({place},:)", each)


def _of_struct(name: str, fields: dict[str, object]) -> Iterator[Channel]:
    """An array of structs comes as one struct of lists. A signal's `label` or `Name` names its data too."""
    lists = [value for value in fields.values() if isinstance(value, list)]
    if len(lists) == len(fields) and len(set(map(len, lists))) == 1:
        for place, values in enumerate(zip(*lists, strict=True), 1):
            yield from _of_struct(f"{name}({place})", dict(zip(fields, values, strict=True)))
        return
    aliases = tuple(str(fields[key]) for key in ("label", "Name") if isinstance(fields.get(key), str))
    for key, value in fields.items():
        if key.startswith("_"):  # the inside of an object
            continue
        data = key in ("values", "Data")
        yield from _channels(f"{name}.{key}", value, (*filter(None, aliases), name) if data else ())
