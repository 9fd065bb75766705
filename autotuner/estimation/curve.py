"""An actuator whose gain changes with its value, as a valve's does, or a heater's that is driven by its voltage."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from autotuner.core.control.model import Floats
from autotuner.core.control.record import Record


@dataclass(frozen=True)
class Curve:
    """The gain is 1 at `start`, and changes by a factor of e in 1/`bend`."""

    start: float
    bend: float = 0.0

    def effect(self, value: ArrayLike) -> Floats:
        offset = np.asarray(value, dtype=float) - self.start
        return np.asarray(np.expm1(self.bend * offset) / self.bend if self.bend else offset)

    def value(self, effect: ArrayLike) -> Floats:
        effect = np.asarray(effect, dtype=float)
        return np.asarray(self.start + (np.log1p(self.bend * effect) / self.bend if self.bend else effect))

    def gain(self, value: float) -> float:
        return math.exp(self.bend * (value - self.start))

    def through(self, record: Record) -> Record:
        return replace(record, actuator=self.effect(record.actuator))
