"""From a record to an estimate: rival models with their uncertainty, and the plant at the tones."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from autotuner.core.control.estimate import NUDGE, Candidate, Estimate
from autotuner.core.control.floor import TINY
from autotuner.core.control.model import Floats, Point
from autotuner.core.control.record import Record
from autotuner.core.errors import AutotunerError
from autotuner.core.results.result import OperatingPoint
from autotuner.estimation.distortion import distortion_share, unchosen_terms
from autotuner.estimation.even import Even, dithered, even
from autotuner.estimation.flaw import Flaw
from autotuner.estimation.logged import Logged, logged_search, rough_logged_search
from autotuner.estimation.on_off import is_on_off
from autotuner.estimation.output_error import Fit, OutputError
from autotuner.estimation.screening import screen
from autotuner.estimation.search import RIVAL_SCORE, Search
from autotuner.estimation.shape import Shape
from autotuner.estimation.slow_tail import slow_tails
from autotuner.estimation.strategy import rough_search, thorough_search
from autotuner.estimation.unseen import smooth_power, unseen
from autotuner.estimation.validation import Validation, validate
from autotuner.estimation.wear import behind_a_curve, behind_a_fault

CONFIDENCE = 2.8
"""Standard deviations to the edge of a confidence region."""
_TAIL_CONFIDENCE = 2.0  # the same for a slow tail, which most plants do not have
_MOST_RIVALS = 3
_NONLINEAR = 0.05  # distortion beyond this share of the sensor's movement earns a warning
_CURVE_SHARE = (
    0.5  # of an actuator's curve counts as distortion: it is known, but a loop still moves along it
)
_ABSORBED = 0.07  # of a log's movement: so much of a disturbance can pass for the plant's answer, unseen
# What disturbances did to the fit of a log is known less well than noise is, so its region is wider.
_LOGGED_REGION = 1.4
_LOGGED_TIMING = 3  # times as uncertain as ours, since a log does not say when in its row the actuator moved
_LEAST_SAMPLES = 30
_LEAST_HUM = 0.7  # of the noise: less adds nothing that matters
_LEAST_LOAD = 0.01  # of the actuator's swing: a quiet sensor shows smaller ones, which matter to nobody
_RESPONSE_SCORE = 50.0


@dataclass(frozen=True, eq=False)
class Identified:
    """What one record tells."""

    estimate: Estimate
    responded: bool
    """Whether the sensor answers the actuator significantly. If not, the estimate means nothing."""
    record: Record
    """Without its outliers."""
    data: Even
    output: Floats
    """The best model's sensor on the grid of `data`, with its start-up and drift."""
    shapes: tuple[Shape, ...]
    """Where a later search may start, with time in seconds."""
    best: Candidate
    """With the uncertainty of the measurement alone."""
    flaws: tuple[Flaw, ...]
    validation: Validation | None = None
    """Of a log."""

    def modelled(self, frequency: float) -> Point:
        """The plant at a frequency where no tone was played."""
        radius = 1.96 / CONFIDENCE * float(self.estimate.radius(np.array([frequency]))[0])
        return Point.of(frequency, complex(self.estimate.model.response(frequency)), radius)

    def point(self, frequency: float) -> Point:
        """The plant at a tone: the model's answer, corrected by a lock-in on what the model leaves over.

        The model accounts for the transient, so a tone need not have run for whole periods.
        """
        data, model = self.data, self.estimate.model
        time, at = data.time - data.start, np.array([frequency])
        seen = data.actuator * (time <= time[-1] - model.delay)
        # With the neighbouring bins, since parts of the record can cancel each other at any one frequency.
        around = frequency + math.tau / (data.step * len(data)) * np.array([-1, 0, 1])
        turns = np.exp(-1j * np.outer(around[around > frequency / 2], time))
        tone = turns @ (seen - seen.mean()) * np.exp(-0.5j * frequency * data.step)
        left = (data.sensor - self.output) * data.measured / data.measured.mean()
        energy = float(np.sum(abs(tone) ** 2)) + TINY
        power = smooth_power(left)[min(round(frequency * data.step * len(data) / math.tau), len(data) // 2)]
        direct = 1.96 * math.sqrt(power / 2 / energy)
        gain = complex(model.response(at)[0] + tone.conj() @ turns @ left / energy)
        changes = np.array([nudged.response(at)[0] for nudged in self.best.nudged]) - model.response(at)
        changes *= 1.96 / CONFIDENCE / NUDGE * abs(gain) / (gain or 1)
        along, across = (max(direct, math.hypot(*part)) for part in (changes.real, changes.imag))
        if abs(gain) < 2.5 * along:  # noise in any direction adds to a magnitude that it drowns
            along *= 2.45 / 1.96
        return replace(Point.of(frequency, gain, across), magnitude_error=along)


def identify(
    record: Record,
    *,
    highest: float = math.inf,
    earlier: Sequence[Shape] = (),
    centred: bool = False,
    centre: OperatingPoint | None = None,
    rough: bool = False,
    logged: bool = False,
) -> Identified:
    """Fits models to the whole record, for frequencies up to `highest` rad/s.

    A record with a set-point is fitted by instrumental variables, and may be of an unstable plant.
    One that is `centred` moves both ways about its start, or else about `centre`, so distortion and the actuator's
    faults can be told apart. A `rough` fit is quick, and not to be designed on. One that was `logged` was not made
    for us, so what the model leaves unexplained beyond the noise counts as distortion, and the model is validated.
    """
    if len(record) < _LEAST_SAMPLES:
        raise AutotunerError(
            "no_excitation", f"{len(record)} samples are too few: a fit needs {_LEAST_SAMPLES}"
        )
    with np.errstate(all="ignore"):  # a shape that overflows gets an infinite cost, and loses
        if logged:
            record, log, flaws = _logged(record, highest, rough=rough)
            search = log.search
        else:
            screened, log = screen(record, highest, earlier, centre), None
            search, worn = _searched(screened.search, earlier, centred=centred, rough=rough)
            record, flaws = screened.record, [*screened.flaws, *worn]
        problem, fits, data = search.problem, search.ranked(), search.problem.data
        disturbed = bool(log and log.disturbed)
        rivals = [fit for fit in fits if search.score(fit) < search.score(fits[0]) + RIVAL_SCORE]
        rivals = [fits[0]] if disturbed else rivals[:_MOST_RIVALS]
        distortion = distortion_share(problem, fits[0])
        left = log.left() if log else (data.sensor - fits[0].output) * data.measured
        noise = _noise(record, data, left)
        if disturbed:
            beyond_noise = max(float(np.var(left)) - noise**2 / data.thinning, 0.0)
            distortion = math.sqrt(beyond_noise / (float(np.var(data.sensor)) + TINY)) / 2
        unchosen = unchosen_terms(problem, fits[0], distortion) if centred else np.zeros((0, len(data)))
        distortion = math.hypot(distortion, _CURVE_SHARE * data.bent)
        region = _LOGGED_REGION if logged else 1.0
        measured = [_candidate(problem, fit, region * _confidence(search, fit), unchosen) for fit in rivals]
        measured += [
            _candidate(other.problem, other.ranked()[0], region * CONFIDENCE, unchosen)
            for other in (log.rivals if log else ())
        ]
        tails = [] if disturbed else slow_tails(problem, fits[0])
        measured += [
            _candidate(tail.problem, tail.fit, _TAIL_CONFIDENCE, unchosen[: len(unchosen) * bool(distortion)])
            for tail in tails
        ]
        timing = record.sample_time * (_LOGGED_TIMING if logged else 1)
        widening = math.hypot(distortion, _ABSORBED / 2 * logged)
        candidates = [candidate.widened(timing, widening) for candidate in measured]
        model = replace(candidates[0].model, fit=_explained(data, left))
        checked = (
            validate(problem, fits[0], noise / math.sqrt(data.thinning)) if logged and not rough else None
        )
        flaws += _flaws(problem, fits[0], noise, distortion if centred else 0.0)
    estimate = Estimate(
        (replace(candidates[0], model=model), *candidates[1:]),
        noise,
        *unseen(data, left, model, highest),
        widening,
        at_rest=any(tail.at_rest for tail in tails),
    )
    shapes = tuple(fit.shape.scaled(1 / data.step) for fit in fits[:3])
    answered = _responded(problem, fits[0])
    return Identified(
        estimate, answered, record, data, fits[0].output, shapes, measured[0], tuple(flaws), checked
    )


def _logged(record: Record, highest: float, *, rough: bool) -> tuple[Record, Logged, list[Flaw]]:
    if rough:
        return record, rough_logged_search(dithered(even(record, highest))), []
    screened = screen(record, highest, ())
    on_off = is_on_off(record.actuator, screened.record.sensor)
    return screened.record, logged_search(screened.search, on_off=on_off), list(screened.flaws)


def _searched(
    first: Search, earlier: Sequence[Shape], *, centred: bool, rough: bool
) -> tuple[Search, list[Flaw]]:
    """The best explanation, and the fault of the actuator that it takes, if any."""
    known = [shape.scaled(first.problem.data.step) for shape in earlier]
    if rough or not centred:
        return rough_search(first) if rough else thorough_search(first, known, centred), []
    search = behind_a_curve(first, known)
    worn = behind_a_fault(first, search, known)
    return (worn.search, [worn.flaw]) if worn else (search, [])


def _flaws(problem: OutputError, fit: Fit, noise: float, distortion: float) -> Iterator[Flaw]:
    data = problem.data
    for angle, size in zip(data.hums, problem.hum_sizes(fit), strict=True):
        if size > _LEAST_HUM * noise:
            yield Flaw("hum", float(size), math.tau * data.step / angle)
    if (distortion := max(distortion, data.bent)) > _NONLINEAR:
        yield Flaw("nonlinear", distortion * float(np.std(data.sensor)), 100 * distortion)
    # What shows within the first dead time was on its way before the record began.
    if problem.load_onset is None or problem.load_onset <= fit.shape.delay + 1:
        return
    if (load := abs(problem.load_size(fit))) > _LEAST_LOAD * np.ptp(data.actuator):
        yield Flaw("load_change", load, float(data.time[problem.load_onset]))


def _confidence(search: Search, fit: Fit) -> float:
    """A rival that is behind gets a smaller region: it has used up part of the allowance already."""
    behind = min((search.score(fit) - search.score(search.ranked()[0])) / RIVAL_SCORE, 1)
    alike = search.problem.count / search.evidence  # samples that are worth only one
    return CONFIDENCE * math.sqrt((1 - 0.75 * behind) * alike)


def _candidate(problem: OutputError, fit: Fit, confidence: float, unchosen: Floats) -> Candidate:
    unchosen = np.pad(
        unchosen, ((0, 0), (len(problem.data) - unchosen.shape[1], 0)), "edge"
    )  # for a rest before it
    axes = problem.axes(fit, unchosen) * confidence
    return Candidate(problem.model(fit), tuple(problem.model(fit, NUDGE * axis) for axis in axes))


def _explained(data: Even, left: Floats) -> float:
    sensor = data.sensor[data.measured == 1]
    return float(100 * (1 - np.linalg.norm(left) / (np.linalg.norm(sensor - sensor.mean()) + TINY)))


def _responded(problem: OutputError, fit: Fit) -> bool:
    """Whether the actuator explains more than the fit's start and drift could, given the colour of what is left."""
    data = problem.data
    if not np.ptp(data.sensor) or not np.ptp(data.actuator):
        return False
    weighting = problem.weighting.matching(data.sensor - fit.output)
    terms, target = weighting(fit.terms), weighting(data.sensor)
    terms /= np.linalg.norm(terms, axis=1, keepdims=True) + TINY
    with_it, without = (
        float(np.sum((target - np.linalg.lstsq(rows.T, target)[0] @ rows) ** 2))
        for rows in (terms, terms[fit.shape.zeros + 1 :])
    )
    white = weighting.whiten(data.sensor - fit.output)[1:]
    return without - with_it > _RESPONSE_SCORE * float(white @ white) / problem.count


def _noise(record: Record, data: Even, left: Floats) -> float:
    """From differences, which slow disturbances and misfit hardly enter."""
    if data.thinning == 1 or data.lag:
        return float(np.std(np.diff(left[data.measured > 0])) / math.sqrt(2))
    return float(np.std(np.diff(record.sensor, 3)) / math.sqrt(20))
