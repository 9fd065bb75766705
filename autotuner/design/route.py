"""A plan for the actuator, the course that the sensor should then take, and the feedback that keeps it there."""

from dataclasses import dataclass

from autotuner.core.control.model import Floats

ROUNDING = 1e-6
"""Of a step: a sample that is due just as one begins belongs to it."""


@dataclass(frozen=True)
class Feedback:
    """Proportional and derivative, through a lag. Each plan finds the holding value anew, in place of an integral."""

    gain: float = 0.0
    td: float = 0.0
    filter_time: float = 0.0
    tolerance: float = 0.0
    """It leaves a smaller deviation alone, so that a quiet plant is measured in open loop."""


@dataclass(frozen=True, eq=False)
class Route:
    """How the plant is to be kept at its level or brought there. The arrays are `step` seconds apart."""

    step: float
    actuator: Floats
    """The last value holds the level."""
    course: Floats
    """The sensor as expected, with any excitation."""
    level: float
    feedback: Feedback

    def course_from(self, elapsed: float) -> Floats:
        return self.course[min(round(elapsed / self.step), len(self.course) - 1) :]


def between_steps(values: Floats, place: float) -> float:
    """On straight lines, which keep a signal that is sampled finely within the band that it was planned for."""
    index = min(max(int(place + ROUNDING), 0), len(values) - 1)
    following = min(index + 1, len(values) - 1)
    share = place - index if place - index > ROUNDING else 0.0
    return float(values[index] + share * (values[following] - values[index]))
