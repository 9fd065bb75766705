"""A table whose columns are numbers already."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from autotuner.core.control.model import Floats
from autotuner.logs.hints import Hints, Unreadable
from autotuner.logs.table import SAMPLED, Table, check_length


@dataclass(frozen=True, eq=False)
class Channel:
    labels: list[str]
    values: Floats
    rows: NDArray[np.int_] | None = None
    """Where the values belong, unless in the first rows."""
    time: "Channel | None" = None


class ChannelTable(Table):
    """A channel is NaN in the rows where it has no value."""

    def __init__(
        self, channels: Sequence[Channel], hints: Hints, told: str, lines: Sequence[int] | None = None
    ) -> None:
        super().__init__(hints, told)
        self._channels = list(channels)
        self.labels = [channel.labels for channel in channels]
        self.sample = [list(map(repr, channel.values[:SAMPLED].tolist())) for channel in channels]
        self.lines = lines or range(1, 1 + max(len(channel.values) for channel in channels))
        check_length(len(self.lines))

    def load(self, columns: Iterable[int]) -> None:
        """Channels without rows or times of their own go together only if they are of one length."""
        plain = [k for k in columns if self._channels[k].rows is None and not self._channels[k].time]
        plain = [k for k in plain if all(each.time is not self._channels[k] for each in self._channels)]
        if len(set(lengths := [len(self._channels[k].values) for k in plain])) > 1:
            raise Unreadable(
                f"{' and '.join(map(self.name, plain))} have {' and '.join(map(str, lengths))} values"
            )

    def cells(self, column: int) -> list[str]:
        return [repr(value) if value == value else "" for value in self.numbers(column).tolist()]

    def numbers(self, column: int, *, whole: bool = True) -> Floats:
        channel = self._channels[column]
        if not whole:
            return channel.values[:SAMPLED]
        values = np.full(len(self.lines), np.nan)
        values[slice(len(channel.values)) if channel.rows is None else channel.rows] = channel.values
        return values

    def own_time(self, column: int) -> int | None:
        time = self._channels[column].time
        return self._channels.index(time) if time else None
