"""Getting the plant to its operating point: by the actuator's value that the rig names, or by feedback to a level."""

from dataclasses import dataclass, replace
from functools import partial

from autotuner.core.control.record import Record
from autotuner.core.control.sample_log import SampleLog
from autotuner.core.device.driver import Reading
from autotuner.core.errors import AutotunerError, Trip
from autotuner.core.results.result import OperatingPoint
from autotuner.design.approach.decision import next_leg
from autotuner.design.approach.leg import Arrival, Destination, Leg, OutOfReach
from autotuner.experiment.injection import Injection, OpenLoop
from autotuner.experiment.preparation import Settling, listen, restless, settle, steady_trend
from autotuner.experiment.regulator import Regulator
from autotuner.run.session import Session
from autotuner.safety.hold import Band
from autotuner.safety.watch import Rest

_SAME_POINT = 0.02  # of the amplitude: a smaller move to the operating point needs no settling
_LISTENING = 1 / 16  # periods in which the sensor's noise is measured
# For the estimate of the time left, in periods:
_USUAL_EXPERIMENT, _USUAL_SETTLING, _USUAL_STAIRS = 1.9, 2.0, 1.3
_MOST_LEGS = 80  # a plant that has not arrived by then never will
_FLAT_OUT = (
    0.1  # what a leg at the actuator's limit counts as: a kiln needs hundreds, each a settling time long
)
_LEAST_ROOM = 0.003  # of the actuator's span, on each side of the value that holds the level


@dataclass(frozen=True)
class Start:
    """The plant at its operating point, in our hands."""

    injection: Injection
    since: float
    """When the record that counts begins."""
    rest: Rest
    point: OperatingPoint
    arrival: Arrival | None = None
    """If feedback has brought it there, and is to keep it there."""

    def record(self, samples: SampleLog) -> Record:
        """What the estimate rests on."""
        record = self.injection.record(samples).between(self.since)
        return replace(record, lead_in=self.arrival.lead_in) if self.arrival else record


async def approach(session: Session) -> Start:
    """Takes hold, goes to the operating point, and measures the noise."""
    level = session.rig.sensor.operating_point
    return await (_where_it_settles(session) if level is None else _at_a_level(session, level))


async def _where_it_settles(session: Session) -> Start:
    """Waits if the plant is on the move. One that only runs on, as an integrator does under load, is held instead."""
    rig, sampler, injection = session.rig, session.sampler, await session.inject()
    before = session.plant.found.actuator
    unmoved = before is not None and abs(before - injection.centre) <= _SAME_POINT * injection.amplitude
    if unmoved:
        start = await _listened(session, injection)
        if not restless(start.rest, rig, sampler.period):
            return start
    _begin(session, "settling", _USUAL_SETTLING + _USUAL_EXPERIMENT)
    settling = await settle(sampler, injection, rig, can_hold=unmoved and not injection.closed)
    if settling is Settling.RUNS_ON:
        assert isinstance(injection, OpenLoop)
        since, rest = sampler.time, await listen(sampler, injection, rig, _LISTENING * sampler.period)
        return _arrived(injection, await _Way(session, injection, rest.level, rest, since).go(), rest)
    if settling is Settling.UNSETTLED:
        session.warn("the plant had not come to rest when the experiment began")
    return await _listened(session, injection)


async def _at_a_level(session: Session, level: float) -> Start:
    actuator, guard, found = session.rig.actuator, session.guard, session.plant.found.actuator
    limits = Band(actuator.min, actuator.max)
    start = limits.clip(actuator.safe if found is None else found)
    await session.plant.take_actuator(start, limits)
    injection = OpenLoop(guard, start, limits)
    _begin(session, "noise", _USUAL_STAIRS + _USUAL_EXPERIMENT)
    since, rest = await steady_trend(
        session.sampler, injection, session.rig, _LISTENING * session.sampler.period
    )
    arrival = await _Way(session, injection, level, rest, since).go()

    centre = arrival.point.actuator
    if actuator.room(centre) < _LEAST_ROOM * actuator.span:
        raise AutotunerError(
            "no_room",
            f"it takes {actuator.show(centre)} to hold {session.rig.sensor.show(level)}, which leaves the actuator "
            f"no room to move both ways within {actuator.min:g}..{actuator.max:g}: tune at another level",
        )
    if actuator.amplitude is None:  # the tones will follow the holding value as it becomes better known
        return _arrived(OpenLoop(guard, centre, limits, arrival.amplitude), arrival, rest)
    band = Band(limits.clip(centre - actuator.amplitude), limits.clip(centre + actuator.amplitude))
    guard.confine(band)
    return _arrived(OpenLoop(guard, centre, band), arrival, rest)


def _arrived(injection: OpenLoop, arrival: Arrival, rest: Rest) -> Start:
    """There is no wait for rest: the fit takes in how the plant was moving."""
    rest = replace(rest, level=arrival.point.sensor, noise=arrival.noise, slope=0.0)
    point = OperatingPoint(actuator=injection.centre, sensor=arrival.point.sensor)
    return Start(injection, arrival.since, rest, point, arrival)


async def _listened(session: Session, injection: Injection) -> Start:
    sampler = session.sampler
    _begin(session, "noise", _USUAL_EXPERIMENT)
    since, rest = sampler.time, await listen(sampler, injection, session.rig, _LISTENING * sampler.period)
    return Start(injection, since, rest, OperatingPoint(actuator=injection.centre, sensor=rest.level))


def _begin(session: Session, stage: str, periods: float, seconds: float = 0.0) -> None:
    known = session.rig.frequency or seconds
    session.sampler.begin(stage, seconds + periods * session.sampler.period if known else None)


class _Way:
    """Follows one leg after another, and goes on along the last while the next is planned."""

    def __init__(self, session: Session, injection: OpenLoop, level: float, rest: Rest, since: float) -> None:
        rig, centre = session.rig, injection.centre
        self._session, self._injection, self._since = session, injection, since
        self._regulator, self._reach = Regulator(rig.controller.sample_time, centre), Band(centre, centre)
        self._to = Destination(
            level=level,
            sensor=(rig.sensor.min, rig.sensor.max),
            actuator=injection.band,
            start=centre,
            amplitude=rig.actuator.amplitude,
            max_rate=session.guard.max_rate,
            settling_time=rig.spec.crossover(1.0) / rig.frequency if rig.frequency else None,
            action={"direct": 1.0, "reverse": -1.0, None: None}[rig.tuning.action],
            noise=rest.noise,
            moving=bool(rest.slope),
            safe=None if rig.sensor.operating_point is None else rig.actuator.safe,
        )

    async def go(self) -> Arrival:
        session, sampler = self._session, self._session.sampler
        last, strayed, legs = None, False, 0.0
        while legs < _MOST_LEGS:
            to = replace(self._to, max_rate=session.guard.max_rate)
            call = partial(next_leg, sampler.samples.record().between(self._since), to, last, strayed=strayed)
            leg = await session.computed(call, self._step)
            if not isinstance(leg, Leg):
                raise self._out_of_reach(leg) if leg else self._no_response()
            if leg.arrival and last and not strayed and leg.confirms(last):
                return leg.arrival
            if leg.remaining is None:
                _begin(session, "approach", _USUAL_STAIRS + _USUAL_EXPERIMENT)
            else:
                _begin(session, "approach", _USUAL_EXPERIMENT, leg.remaining)
            last, strayed = leg, await self._follow(leg)
            legs += _FLAT_OUT if leg.flat_out and not strayed else 1
        raise AutotunerError(
            "not_at_rest",
            f"the sensor could not be brought to rest at {session.rig.sensor.show(self._to.level)}: look for a "
            "sticking actuator or a restless load, or give actuator.operating_point and amplitude in its place",
        )

    async def _follow(self, leg: Leg) -> bool:
        """Whether the sensor strayed from its course, which ends the leg."""
        sampler = self._session.sampler
        end, self._reach = sampler.time + leg.duration, Band(*leg.reach)
        self._regulator.follow(leg.route, sampler.time)
        while sampler.time < end:
            await self._step()
            if abs(self._regulator.deviation) > leg.stray:
                return True
        return False

    async def _step(self) -> None:
        async def act(time: float, reading: Reading) -> tuple[float, None]:
            value = self._reach.clip(self._regulator.actuator(time, reading.sensor))
            return await self._injection.push(value - self._injection.centre, reading)

        await self._session.sampler.step(act)

    def _out_of_reach(self, short: OutOfReach) -> AutotunerError:
        rig = self._session.rig
        return AutotunerError(
            "out_of_reach",
            f"{rig.sensor.show(self._to.level)} is out of reach: with the actuator at "
            f"{rig.actuator.show(short.actuator)} the sensor levels off at about "
            f"{rig.sensor.show(float(f'{short.level:.3g}'))}. Tune well short of that, give the actuator more range, "
            "or check that the sensor is in place",
        )

    def _no_response(self) -> Trip:
        session = self._session
        return Trip(
            "no_response",
            f"the sensor did not answer the actuator, which went to {session.rig.actuator.show(session.guard.value)} "
            f"in {session.sampler.time:.3g} s: check the wiring and that the sensor is in place, or give a longer "
            "spec.settling_time if the plant is slower than that",
        )
