"""What a real sensor makes of a plant's output."""

import math
import random
from dataclasses import dataclass, field

from sim_plants.wander import Wander, Wandering

_ROUNDING = 1e-6  # of a refresh period: a reading that is due just then is a new one


@dataclass(frozen=True)
class Probe:
    """A sensor's flaws. Sizes are in its unit, and times in seconds."""

    noise: float = 0.0
    """Standard deviation, white."""
    resolution: float = 0.0
    drift: float = 0.0
    """Per second from time 0."""
    seed: int = 0
    coloured: Wander = field(default_factory=Wander)
    hum: float = 0.0
    """The amplitude of a sine."""
    hum_period: float = 1.0
    spikes: float = 0.0
    """The share of readings that are off by `spike_size`, either way."""
    spike_size: float = 0.0
    dropouts: float = 0.0
    """The share of readings that are `dropout_value`."""
    dropout_value: float = math.nan
    refresh: float = 0.0
    """It converts only this often, and shows the last value in between."""


class Sensor:
    def __init__(self, probe: Probe) -> None:
        self._probe = probe
        # Apart, so that a fault leaves the noise of the same seed as it is.
        self._noise, self._faults = random.Random(probe.seed), random.Random(f"faults {probe.seed}")
        self._coloured = Wandering(probe.coloured, random.Random(f"colour {probe.seed}"))
        self._conversions, self._value = 0, math.nan

    @property
    def next_conversion(self) -> float:
        """When a slow sensor takes its next value; never for one that converts when it is read."""
        return (self._conversions - _ROUNDING) * self._probe.refresh if self._probe.refresh else math.inf

    def convert(self, time: float, output: float) -> None:
        probe = self._probe
        value = output + probe.drift * time + self._noise.gauss(0.0, probe.noise) + self._coloured.at(time)
        value += probe.hum * math.sin(math.tau * time / probe.hum_period)
        if probe.spikes and self._faults.random() < probe.spikes:
            value += self._faults.choice((-1, 1)) * probe.spike_size
        if probe.resolution and math.isfinite(steps := value / probe.resolution):
            value = float(f"{round(steps) * probe.resolution:.15g}")  # 0.3, not 0.30000000000000004
        self._conversions, self._value = self._conversions + 1, value

    def read(self, time: float, output: float) -> float:
        probe = self._probe
        if not probe.refresh:
            self.convert(time, output)
        lost = probe.dropouts and self._faults.random() < probe.dropouts
        return probe.dropout_value if lost else self._value
