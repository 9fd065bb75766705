"""A run's samples for a plot: however long the run, a bounded number that keeps every extreme."""

import math
from itertools import chain

from autotuner.core.control.record import Sample

_MOST_GROUPS = 1600  # about two for each pixel


class Trace:
    """Each group of neighbours is kept as the samples at which its sensor and its actuator were least and greatest."""

    def __init__(self) -> None:
        self.shown: list[Sample] = []
        """It only grows, until a new list takes its place."""
        self.latest: Sample | None = None
        self._groups: list[list[Sample]] = []
        self._open: list[Sample] = []
        self._size = 1

    def add(self, sample: Sample) -> None:
        self.latest = sample
        self._open.append(sample)
        if len(self._open) >= self._size:
            self.close_group()

    def close_group(self) -> None:
        if not self._open:
            return
        self._groups.append(_extremes(self._open))
        self._open = []
        self.shown += self._groups[-1]
        if len(self._groups) == _MOST_GROUPS:
            pairs = zip(self._groups[::2], self._groups[1::2], strict=True)
            self._groups, self._size = [_extremes(first + second) for first, second in pairs], 2 * self._size
            self.shown = list(chain.from_iterable(self._groups))


def _extremes(samples: list[Sample]) -> list[Sample]:
    kept = set()
    for values in ([each.sensor for each in samples], [each.actuator for each in samples]):
        known = [(value, place) for place, value in enumerate(values) if math.isfinite(value)]
        kept |= {min(known)[1], max(known)[1]} if known else {0}
    return [samples[place] for place in sorted(kept)]
