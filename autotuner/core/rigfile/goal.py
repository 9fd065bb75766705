"""All that a design needs to know besides the plant."""

import math
from dataclasses import dataclass, field

from autotuner.core.rigfile.controller import Controller
from autotuner.core.rigfile.spec import Spec
from autotuner.core.rigfile.tuning import Tuning


@dataclass(frozen=True)
class Goal:
    """What is asked, of which controller, by which method."""

    spec: Spec
    controller: Controller
    tuning: Tuning = field(default_factory=Tuning)
    actuator_span: float = math.inf
    """The actuator's range, of which `spec.actuator_noise` is a share."""
    series: bool = False
    """Whether the controller has the series form, which cannot hold ti < 4·td."""
    actuator_unit: str = ""
    sensor_unit: str = ""
    actuator_limits: tuple[float, float] = (-math.inf, math.inf)
    max_rate: float = math.inf
    """With the limits, this is what a move saturates at."""

    def noise_gain_limit(self, noise: float) -> float:
        """The most rms actuator movement per rms sensor noise."""
        return self.spec.actuator_noise / 100 * self.actuator_span / noise if noise else math.inf
