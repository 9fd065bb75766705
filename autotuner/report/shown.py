"""The samples that a report shows."""

import math
from collections.abc import Iterable

from autotuner.core.control.record import Sample
from autotuner.core.control.sample_log import SampleLog
from autotuner.core.results.events import Observer

_BEFORE_THE_FIT = ("moving", "settling", "approach")


class Shown(Observer):
    """Keeps a run's samples for its report, in little memory."""

    def __init__(self, samples: Iterable[Sample] = ()) -> None:
        self.log, self._toned = SampleLog(), False
        self.since, self.until = 0.0, math.inf
        """The part at the operating point, which the linear model is for."""
        for sample in samples:
            self.sampled(sample)

    def sampled(self, sample: Sample) -> None:
        self.log.append(sample, sample.actuator)
        if sample.stage in _BEFORE_THE_FIT:
            self.since, self.until = (
                (self.since, min(self.until, sample.time)) if self._toned else (sample.time, math.inf)
            )
        self._toned |= sample.stage == "tones"
