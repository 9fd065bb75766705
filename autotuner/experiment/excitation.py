"""Playing signals on an injection point under the limiter: the sine at ωc, and planned blocks of tones."""

import math

from autotuner.core.device.driver import Reading
from autotuner.core.rigfile.rig import Rig
from autotuner.design.tones import Block
from autotuner.experiment.injection import DeviceLoop, Injection
from autotuner.experiment.limiter import FAR_LOOKAHEAD, LOOKAHEAD, Limiter
from autotuner.experiment.regulator import Regulator
from autotuner.experiment.staircase import Staircase
from autotuner.safety.guard import Guard
from autotuner.safety.sampler import Sampler

_RATE_SHARE = 0.98  # of the greatest rate, so that rounding never has the guard clip the sine
_RAMP_START = 1 / 6  # periods into a lobe: the ramp is its middle third, centred on the peak
_ROUNDING = 1e-9  # the first sample lies exactly on the start of a ramp
_FIRST_SHARE = 1 / 2  # of the ceiling, at most, for the first lobe on an unknown plant
_GROWTH, _BLIND_GROWTH = 4, 2  # per lobe; the gentle level is a quarter of the amplitude, so one lobe or two
_RESTART = 1 / 4  # of the gentle level: where a sine that was braked to nothing starts again
_SPOILT = 0.8  # of a block's size: with less, the sensor no longer takes the course that was planned
_KEPT = (0.85, 1.3)  # a change within these factors is not worth restarting the lock-in's steady stretch
_LEAST_LEVEL = 1e-3  # of the gentle level: a silent sine would give the limiter no gain to go by


class Exciter:
    """Every offset passes the limiter's brake on its way to the injection, where the regulator's joins it."""

    def __init__(
        self, sampler: Sampler, guard: Guard, injection: Injection, limiter: Limiter, rig: Rig
    ) -> None:
        self.sampler, self.injection, self.limiter, self.rig = sampler, injection, limiter, rig
        self.guard, self.regulator = guard, Regulator(rig.controller.sample_time, injection.centre)
        self._largest = self._presumed_action = 0.0
        self.staircase = Staircase(guard) if isinstance(injection, DeviceLoop) else None
        if self.staircase:
            self.staircase.pace_sine(sampler.period)

    async def step(self, offset: float = 0.0) -> float:
        """Takes one sample with this offset; gives the brake's factor for the next."""
        offset = self.staircase.step(offset, self.sampler.time) if self.staircase else offset

        async def act(time: float, reading: Reading) -> tuple[float, float | None]:
            holding = self.regulator.actuator(time, reading.sensor) - self.injection.centre
            self._largest = max(self._largest, abs(offset + holding))
            return await self.injection.push(-self._outward() * self._largest or offset + holding, reading)

        factor = self.limiter.see(await self.sampler.step(act), offset, self.sampler.period)
        if factor < 1 and self.staircase:
            self.staircase.brake()
        return factor

    def _outward(self) -> float:
        """The way of the actuator that drives a runaway on, or 0 without one.

        Silence does not stop a plant that coasts, and a plan from a wrong model may push it on. Before there is a
        model, the runaway is put down to the excitation: were it not that, silence would end in a trip as well.
        """
        if self.regulator.action or self.injection.closed:
            return self.limiter.runaway * self.regulator.action
        way, pushed = self.limiter.gathers(self.sampler.period)
        self._presumed_action = self._presumed_action or way * pushed
        return (way or self.limiter.runaway) * self._presumed_action

    async def play(self, block: Block) -> None:
        """Ends early if the sensor strays from its course towards a limit: the plan rested on a wrong model.

        Once that or the brake has spoilt the course, the regulator makes for the level instead.
        """
        self.limiter.rearm()
        start, share, route = self.sampler.time, 1.0, block.route
        if self.staircase:
            self.staircase.pace_block(block.duration, self.sampler.period)
        if route:
            self.regulator.follow(route, start)
        else:
            self.regulator.make_for_level()
        while (elapsed := self.sampler.time - start) < block.duration and self.sampler.time_left > 0:
            share *= await self.step(share * block.at(elapsed))
            strayed = route and self.limiter.strays(route.course_from(elapsed), self.sampler.period)
            if strayed or share < _SPOILT:
                self.regulator.make_for_level()
            if strayed:
                return


class Sine:
    """A sine that starts gently and grows as far as the limits on the plant's answer allow.

    The level changes in a ramp centred on a peak. Any other change would leave the sine with a net
    integral, and an integrating plant would wander off.
    """

    def __init__(self, exciter: Exciter, frequency: float) -> None:
        self._exciter, self._frequency = exciter, frequency
        injection, max_rate = exciter.injection, exciter.guard.max_rate
        self.period = math.tau / frequency
        if exciter.staircase:
            exciter.staircase.pace_sine(self.period)
        self._ceiling = (
            injection.ceiling
            if injection.closed
            else min(injection.ceiling, _RATE_SHARE * max_rate / frequency)
        )
        self._gentle = min(injection.gentle, self._ceiling * (1 if injection.chosen else _FIRST_SHARE))
        self.steady_since = exciter.sampler.time
        self.start = self.steady_since - _RAMP_START * self.period  # it is silent up to its first ramp
        self._before = self.level = 0.0
        self._lobe = -1

    async def run(self, periods: float) -> None:
        """Goes on until it has run this many periods in all, or the time is up."""
        sampler = self._exciter.sampler
        while sampler.time < self.start + periods * self.period and sampler.time_left > 0:
            await self.step()

    async def step(self) -> None:
        time = self._exciter.sampler.time
        lobes = 2 * (time - self.start) / self.period
        ramp = 3 * (lobes % 1) - 1 + _ROUNDING  # from 0 to 1 over the lobe's middle third
        if ramp >= 0 and int(lobes) > self._lobe:
            self._lobe, self._before, self.level = int(lobes), self.level, self._next_level()
            self._exciter.limiter.rearm()
            # Nothing is known yet of how far the plant will coast, and little is lost by braking a first lobe.
            self._exciter.limiter.lookahead = LOOKAHEAD if self._lobe else FAR_LOOKAHEAD
        through = min(ramp, 1.0) if ramp >= 0 else 1.0
        brake = await self._exciter.step(
            (self._before + through * (self.level - self._before)) * math.sin(math.pi * lobes)
        )
        if brake < 1 or (through < 1 and self._before != self.level):
            self.steady_since = self._exciter.sampler.time
        self._before, self.level = self._before * brake, self.level * brake

    def _next_level(self) -> float:
        limiter, gentle = self._exciter.limiter, self._gentle
        if self._lobe < 0:
            return gentle
        # A sensor that has not stirred may be behind a long delay, so grow more warily then.
        # In closed loop the actuator shows at once what the sine does.
        growth = _GROWTH if self._exciter.injection.closed or limiter.stirred() else _BLIND_GROWTH
        allowed = limiter.allowed(self.period, _RAMP_START * self.period)
        level = min(self._ceiling, allowed, max(growth * self.level, _RESTART * gentle))
        steady = _KEPT[0] * self.level < level < _KEPT[1] * self.level
        return self.level if steady else max(level, _LEAST_LEVEL * gentle)
