"""What the user asks of the closed loop, and the crossover frequency that follows from it."""

import math
from typing import Annotated, Self

from pydantic import Field, model_validator

from autotuner.core.section import Duration, Number, Section

SETTLING_BAND = 0.02
_NO_OVERSHOOT = 0.5  # percent; a response cannot be shown to have exactly none


class Spec(Section):
    """The closed loop that the gains must deliver."""

    overshoot: Annotated[Number, Field(ge=0, lt=100)] = 10.0
    """Percent of a set-point step; 0 means none to speak of, judged as 0.5."""
    settling_time: Duration | None = None
    """To within 2 % of the step; leave out for the fastest that is robust."""
    max_sensitivity: Annotated[Number, Field(gt=1)] = 1.8
    """Ms, the peak of the sensitivity function."""
    actuator_noise: Annotated[Number, Field(gt=0, le=100)] = 3.0
    """Most sensor noise that the PID may pass to the actuator: rms, in percent of its range."""
    step_from: Number | None = None
    """Overshoot and settling time are those of the move from rest here to the operating point, with saturation."""
    range: tuple[Number, Number] | None = None
    """[low, high]: the spec holds for small steps at every level in it."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.range and self.step_from is not None:
            raise ValueError("give step_from or range, not both: they ask the spec of different steps")
        if self.range and self.range[0] >= self.range[1]:
            raise ValueError(f"range ({self.range[0]:g}..{self.range[1]:g}) must be [low, high]")
        return self

    @property
    def levels(self) -> tuple[float, ...]:
        """Those that it names besides the operating point."""
        return self.range or (() if self.step_from is None else (self.step_from,))

    @property
    def overshoot_limit(self) -> float:
        """The overshoot that a response is judged against, in percent."""
        return self.overshoot or _NO_OVERSHOOT

    @property
    def damping(self) -> float:
        """ζ of the second-order response with this overshoot."""
        if self.overshoot == 0:
            return 1.0
        decay = math.log(self.overshoot / 100)
        return -decay / math.hypot(math.pi, decay)

    def crossover(self, settling_time: float) -> float:
        """De Keyser's ωc in rad/s: half the closed-loop bandwidth, and at least 4/Ts."""
        zeta = self.damping
        natural = 4 / (zeta * settling_time)
        bandwidth = natural * math.sqrt(1 - 2 * zeta**2 + math.sqrt(4 * zeta**4 - 4 * zeta**2 + 2))
        return max(bandwidth / 2, 4 / settling_time)
