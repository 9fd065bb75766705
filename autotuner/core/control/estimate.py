"""A plant as far as it is known: what estimation gives, and what tuning takes."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from autotuner.core.control.model import Floats, Model

NUDGE = 1e-6
# However good the fit, no plant repeats itself exactly, and no controller has our timing exactly.
GAIN_UNCERTAINTY = 0.015
_DELAY_UNCERTAINTY = 0.25  # samples


@dataclass(frozen=True)
class Candidate:
    """One structure of model that the data have not ruled out, with its confidence region."""

    model: Model
    nudged: tuple[Model, ...] = ()
    """The model moved `NUDGE` of the way to the region's edge, along each of the region's axes.

    Differences from these carry the region to any figure of the loop. Models on the edge itself would
    not: the region is a curved valley in the parameters, and a long straight step leaves it.
    """

    def widened(self, sample_time: float, distortion: float = 0.0) -> Self:
        """With further axes, for the uncertainty that no amount of data removes.

        A plant whose answer has a share of `distortion` changes its gain by twice that at half the
        amplitude, and its delay may change along with it.
        """
        model = self.model

        def nudged(gain: float, delay: float) -> Model:
            num = tuple(value * (1 + NUDGE * gain) for value in model.num)
            return replace(model, num=num, delay=model.delay + NUDGE * delay)

        more = [nudged(GAIN_UNCERTAINTY, 0), nudged(0, _DELAY_UNCERTAINTY * sample_time)]
        more += [nudged(2 * distortion, distortion * model.delay)] if distortion else []
        return replace(self, nudged=(*self.nudged, *more))


@dataclass(frozen=True, eq=False)
class Estimate:
    """Rival models, best first, and what the measurement could not have seen."""

    candidates: tuple[Candidate, ...]
    noise: float = 0.0
    """The sensor's noise from sample to sample, as a standard deviation."""
    frequency: Floats = field(default_factory=lambda: np.ones(1))
    unseen: Floats = field(default_factory=lambda: np.zeros(1))
    """At `frequency`, the gain of a resonance that no candidate has and the noise could still hide."""
    distortion: float = 0.0
    """The share of the sensor's movement that was nonlinear."""
    at_rest: bool = False
    """Whether the record agrees with a plant that was at rest before it, and does not drift."""

    @classmethod
    def exact(cls, model: Model, noise: float = 0.0) -> Self:
        """A model that is taken as the truth."""
        return cls((Candidate(model),), noise)

    @property
    def model(self) -> Model:
        return self.candidates[0].model

    @property
    def is_exact(self) -> bool:
        return len(self.candidates) == 1 and not self.candidates[0].nudged

    def delayed(self, delay: float) -> Self:
        """With that many seconds more of dead time in every model."""
        candidates = (
            Candidate(each.model.delayed(delay), tuple(model.delayed(delay) for model in each.nudged))
            for each in self.candidates
        )
        return replace(self, candidates=tuple(candidates))

    def narrowed(self, share: float) -> Self:
        """The best model alone, with that share of its region."""
        best = self.candidates[0]

        def nearer(nudged: Model) -> Model:
            num, den = (
                tuple(map(float, centre + share * np.subtract(moved, centre)))
                for centre, moved in ((best.model.num, nudged.num), (best.model.den, nudged.den))
            )
            return Model(num, den, best.model.delay + share * (nudged.delay - best.model.delay))

        return replace(self, candidates=(Candidate(best.model, tuple(map(nearer, best.nudged))),))

    def unseen_at(self, frequency: Floats) -> Floats:
        return np.asarray(np.interp(frequency, self.frequency, self.unseen), dtype=float)

    def radius(self, frequency: Floats) -> Floats:
        """How far from the best model's response any candidate's region reaches, in the plant's units."""
        best, reach = self.model.response(frequency), np.zeros(len(frequency))
        for candidate in self.candidates:
            centre = candidate.model.response(frequency)
            spread = np.sqrt(sum(abs(model.response(frequency) - centre) ** 2 for model in candidate.nudged))
            reach = np.maximum(reach, abs(centre - best) + spread / NUDGE)
        return reach
