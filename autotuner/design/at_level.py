"""The plant for small signals at any level, from the model that varies and the linear one of the operating point."""

from dataclasses import replace

import numpy as np

from autotuner.core.control.estimate import Candidate, Estimate
from autotuner.core.control.model import Model
from autotuner.core.control.varying import VaryingEstimate
from autotuner.design.tones import Band

_AXES = 7  # more change the response by less than a thousandth
_FREQUENCIES = 60
_SLOWEST = 0.1  # times the reference frequency
_FORM = 0.015  # as a distortion: the plant's curves are not quite the model's
_AGREED = 0.02  # of the response, beyond both regions
_CURVED = 0.01  # a linear fit with more distortion is of the swing that was played, not of small signals


class AtLevel:
    def __init__(self, local: Estimate, varying: VaryingEstimate, band: Band, sample_time: float) -> None:
        self._local, self._varying, self._sample_time = local, varying, sample_time
        self._frequency = np.geomspace(_SLOWEST * band.reference, band.highest, _FREQUENCIES)
        self._reference, self._known = 2 * band.reference, dict[float, Estimate]()
        self.centre = varying.frame.point[1]
        self._own = self._candidate(self.centre)
        near = self._frequency[self._frequency > band.reference / 2]
        linear = local.model.response(near)
        allowed = local.radius(near) + Estimate((self._own,)).radius(near) + local.unseen_at(near)
        alike = np.all(abs(self._own.model.response(near) - linear) < allowed + _AGREED * abs(linear))
        self.agrees = bool(alike or (varying.complete and local.distortion > _CURVED))
        """Whether the varying model has all that the linear one shows. Its form is narrower."""

    def __call__(self, level: float) -> Estimate:
        """Where the two models disagree, the linear one counts at every level, with the other's gain."""
        if level not in self._known:
            own, local = self._candidate(level), self._local
            ratio = float(
                abs(own.model.response(self._reference) / self._own.model.response(self._reference))
            )
            candidates = (
                (own,) if self.agrees else (*(_scaled(each, ratio) for each in local.candidates), own)
            )
            self._known[level] = Estimate(candidates, local.noise, local.frequency, ratio * local.unseen)
        return self._known[level]

    @property
    def at_the_centre(self) -> Estimate:
        """The better of the two there."""
        return self(self.centre) if self.agrees and self._local.distortion > _CURVED else self._local

    def _candidate(self, level: float) -> Candidate:
        return self._varying.candidate(level, self._frequency, _AXES).widened(self._sample_time, _FORM)


def _scaled(candidate: Candidate, gain: float) -> Candidate:
    def scaled(model: Model) -> Model:
        return replace(model, num=tuple(gain * value for value in model.num))

    return Candidate(scaled(candidate.model), tuple(map(scaled, candidate.nudged)))
