"""Keeping the plant on a planned route, sample by sample, under whatever else is played on it."""

import math

from autotuner.core.control.spikes import SpikeFilter
from autotuner.design.route import Route, between_steps


class Regulator:
    """Feeds back only how far the sensor is off its course, so it does not fight an excitation that was planned."""

    def __init__(self, sample_time: float, centre: float) -> None:
        """The actuator stays at `centre` until there is a route."""
        self._sample_time, self._centre, self._start = sample_time, centre, 0.0
        self._route: Route | None = None
        self._spike_filter: SpikeFilter | None = None
        self._on_course, self._lagged = False, 0.0
        self.sensor = 0.0
        """Smoothed, once there is a route."""
        self.deviation = 0.0
        """From the course, smoothed."""

    @property
    def action(self) -> float:
        """1 if the sensor rises with the actuator, −1 if it falls, 0 until there is a route."""
        return math.copysign(1.0, self._route.feedback.gain) if self._route else 0.0

    def follow(self, route: Route, start: float) -> None:
        self._route, self._start, self._on_course = route, start, True
        self._spike_filter, self.sensor = None, float(route.course[0])

    def make_for_level(self) -> None:
        """In place of the course, which no longer holds."""
        if self._on_course:
            self._on_course, self._spike_filter = False, None

    def actuator(self, time: float, sensor: float) -> float:
        """What the excitation is added to."""
        if not (route := self._route):
            return self._centre
        place, feedback = (time - self._start) / route.step, route.feedback
        if place >= len(route.course):
            self.make_for_level()
        expected = between_steps(route.course, place) if self._on_course else route.level
        if self._spike_filter is None:  # a new aim is no move of the sensor, and must not kick the derivative
            self.deviation = self._lagged = 0.0 if self._on_course else self.sensor - expected
            self._spike_filter = SpikeFilter(self.deviation)
        share = self._sample_time / (feedback.filter_time + self._sample_time)
        self.deviation += share * (self._spike_filter.see(sensor - expected) - self.deviation)
        rate = share * (self.deviation - self._lagged) / self._sample_time
        self._lagged += rate * self._sample_time
        self.sensor, ahead = expected + self.deviation, self.deviation + feedback.td * rate
        beyond = math.copysign(max(abs(ahead) - feedback.tolerance, 0.0), ahead)
        planned = between_steps(route.actuator, place) if self._on_course else float(route.actuator[-1])
        return planned - feedback.gain * beyond
