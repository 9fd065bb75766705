"""A signal that wanders about zero, as a load or as coloured noise: the Ornstein-Uhlenbeck process."""

import math
import random
from dataclasses import dataclass


@dataclass(frozen=True)
class Wander:
    size: float = 0.0
    """Standard deviation."""
    time: float = 1.0
    """The time constant with which it forgets where it was."""


class Wandering:
    """Starts at zero. Exact for any spacing of the times at which it is asked."""

    def __init__(self, wander: Wander, source: random.Random) -> None:
        self._wander, self._source = wander, source
        self._time = self._value = 0.0

    def at(self, time: float) -> float:
        if self._wander.size and time > self._time:
            kept = math.exp((self._time - time) / self._wander.time)
            self._value = self._source.gauss(kept * self._value, self._wander.size * math.sqrt(1 - kept**2))
            self._time = time
        return self._value
