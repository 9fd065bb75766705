"""Telling a value that is stale from one that merely stands still.

A source timestamp is that of the last change, so on most servers an old one means nothing, and a server's clock may
be years off. So a timestamp is never compared with a clock. It only counts whether it moves, by our own time.
"""

import math
from dataclasses import dataclass
from datetime import datetime

_EVIDENCE = 5  # renewals in a row of one value: fewer may be a sensor that flickered between two readings
_MISSED_RENEWALS = 5
_LEAST_PATIENCE = 2.0  # seconds: a server that is only busy catches up sooner


@dataclass(frozen=True)
class Value:
    """What a node gave."""

    raw: float = math.nan
    source_time: datetime | None = None
    server_time: datetime | None = None
    objection: str | None = None
    """Why it is no reading, such as "has the status BadSensorFailure"."""


class Freshness:
    """Of one node. Without `max_age`, a timestamp is expected to move only once it has been seen to."""

    def __init__(self, max_age: float | None) -> None:
        self._max_age = max_age
        self._source, self._server = _Timestamp(), _Timestamp()

    def objection(self, value: Value, now: float) -> str | None:
        """Call it with each good value."""
        self._source.see(value.raw, value.source_time or value.server_time, now)
        self._server.see(value.raw, value.server_time, now)
        for timestamp in [self._source] if self._max_age else [self._source, self._server]:
            if (age := now - timestamp.moved) > (self._max_age or timestamp.patience):
                return f"is stale: neither its value nor its timestamp has moved for {age:.3g} s"
        return None


class _Timestamp:
    def __init__(self) -> None:
        self.moved = -math.inf
        self._raw = math.nan
        self._stamp: datetime | None = None
        self._renewals, self._longest = 0, 0.0

    @property
    def patience(self) -> float:
        renews = self._renewals >= _EVIDENCE
        return max(_LEAST_PATIENCE, _MISSED_RENEWALS * self._longest) if renews else math.inf

    def see(self, raw: float, stamp: datetime | None, now: float) -> None:
        if (raw, stamp) == (self._raw, self._stamp):
            return
        if self._renewals < _EVIDENCE:
            same = raw == self._raw
            self._renewals = self._renewals + 1 if same else 0
            self._longest = max(self._longest, now - self.moved) if same else 0.0
        self._raw, self._stamp, self.moved = raw, stamp, now
