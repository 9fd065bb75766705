"""A block of tones, and the band that they are for."""

from dataclasses import dataclass

from autotuner.core.control.model import Floats
from autotuner.design.route import ROUNDING, Route, between_steps


@dataclass(frozen=True)
class Band:
    """Where the loop lives, in rad/s."""

    reference: float
    """4 over the settling time that is being aimed at."""
    highest: float


@dataclass(frozen=True, eq=False)
class Block:
    """Offsets, `step` seconds apart, and the frequencies in them."""

    step: float
    offsets: Floats
    frequencies: tuple[float, ...]
    route: Route | None = None
    """What they are added to, during the block and for a while after it. None on a set-point, or to hold the level."""

    @property
    def duration(self) -> float:
        """A hair short, so that rounding never lets one more sample into it."""
        return (len(self.offsets) - ROUNDING) * self.step

    def at(self, elapsed: float) -> float:
        return between_steps(self.offsets, elapsed / self.step)
