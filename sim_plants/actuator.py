"""What a worn valve, a slow drive or a relay makes of a command."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

_RAMP_PIECES = 4  # in which a stretch of a ramp is held
_ROUNDING = 1e-6  # of a relay's cycle: a command that comes just as one begins is in time for it


@dataclass(frozen=True)
class Wear:
    """An actuator's flaws, in its unit and in seconds. 0 is none."""

    backlash: float = 0.0
    """The width of its play."""
    stiction: float = 0.0
    """It sticks until the command is this far away."""
    slip: float = 1.0
    """The share of that distance which it then jumps."""
    deadzone: float = 0.0
    """On each side of its rest value."""
    slew: float = 0.0
    """Its greatest rate."""
    doubling: float = 0.0
    """The travel over which its gain doubles, as on an equal-percentage valve."""
    cycle: float = 0.0
    """A relay switches it between its limits, and takes a new duty this often."""


class Actuator:
    def __init__(self, wear: Wear, rest: float, limits: tuple[float, float]) -> None:
        self._wear, self._rest, self._limits = wear, rest, limits
        self._target = self._position = self._duty = rest
        self._cycles = 0

    def command(self, value: float) -> None:
        wear, gap = self._wear, value - self._target
        if wear.stiction:
            freed = abs(gap) >= wear.stiction
            self._target = (
                value - math.copysign(wear.stiction * (1 - wear.slip), gap) if freed else self._target
            )
        elif abs(gap) > wear.backlash / 2:
            self._target = value - math.copysign(wear.backlash / 2, gap)

    def pieces(self, start: float, end: float) -> Iterator[tuple[float, float]]:
        """What the plant gets from `start` to `end`, as durations and values."""
        if self._wear.cycle:
            yield from self._switched(start, end)
            return
        ramping = self._wear.slew and self._position != self._target
        count = _RAMP_PIECES if ramping else 1
        for _ in range(count):
            before, duration = self._position, (end - start) / count
            self._move(duration)
            yield duration, self._effect((before + self._position) / 2 if ramping else self._position)

    def _move(self, duration: float) -> None:
        reach = self._wear.slew * duration or math.inf
        self._position = min(max(self._target, self._position - reach), self._position + reach)

    def _effect(self, position: float) -> float:
        wear, offset = self._wear, position - self._rest
        if not (wear.deadzone or wear.doubling):
            return position
        offset = math.copysign(max(abs(offset) - wear.deadzone, 0.0), offset)
        if wear.doubling:
            scale = wear.doubling / math.log(2)
            offset = scale * math.expm1(offset / scale)
        return min(max(self._rest + offset, self._limits[0]), self._limits[1])

    def _switched(self, time: float, end: float) -> Iterator[tuple[float, float]]:
        cycle, (low, high) = self._wear.cycle, self._limits
        while time < end - _ROUNDING * cycle:
            if time >= (self._cycles - _ROUNDING) * cycle:
                self._move(cycle)
                self._cycles, self._duty = self._cycles + 1, self._effect(self._position)
            off_at = (self._cycles - 1 + (self._duty - low) / (high - low)) * cycle
            on = time < off_at - _ROUNDING * cycle
            until = min(end, off_at if on else self._cycles * cycle)
            yield until - time, high if on else low
            time = until
