"""All that a design needs to know besides the plant."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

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

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> Self:
        """From a rig's sections as plain data. A run without a rig may have no actuator."""
        actuator, gains = settings.get("actuator", {}), settings.get("driver", {}).get("gains")
        controller = Controller.model_validate(settings["controller"])
        limits = actuator.get("min", -math.inf), actuator.get("max", math.inf)
        return cls(
            Spec.model_validate(settings.get("spec", {})),
            controller,
            Tuning.model_validate(settings.get("tuning", {})),
            limits[1] - limits[0] if actuator else settings.get("guessed", {}).get("actuator_span", math.inf),
            controller.target == "series" or (isinstance(gains, Mapping) and gains.get("form") == "series"),
            actuator.get("unit", ""),
            settings.get("sensor", {}).get("unit", ""),
            limits,
            actuator.get("max_rate") or math.inf,
        )

    def noise_gain_limit(self, noise: float) -> float:
        """The most rms actuator movement per rms sensor noise."""
        return self.spec.actuator_noise / 100 * self.actuator_span / noise if noise else math.inf
