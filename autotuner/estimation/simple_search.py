"""The simple model of a log, for which the record counts as a few independent samples for each reversal."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from autotuner.estimation.drive import LEVELS, period
from autotuner.estimation.even import Even, after_rest
from autotuner.estimation.load_step import with_load_step
from autotuner.estimation.output_error import OutputError
from autotuner.estimation.search import Search
from autotuner.estimation.shape import Shape
from autotuner.estimation.weighting import Weighting

_MOST_MOVES = 5  # of a search
_FEW_REVERSALS, _MANY_REVERSALS = 4, 8
_SEEN_BEFORE = 5  # samples ahead of a step, without which a record cannot show that the plant was moving
_CLEARLY_WORSE = 2.0  # times the cost
_SHORT_OF_HALF = 0.45  # of a period
_LATER = (0.25, 0.5, 0.75, 1.0)  # periods, by which longer delays are tried
_LEAD_IN = 1.5  # times the fitted delay, which such a start makes too short
_DAMPINGS, _RESONANCES = (0.05, 0.25), 12  # that are tried as starts, over the whole band
_SLIGHT = 0.05  # of the sensor's movement: no load step is sought in less
_LOADED = 0.15  # of the cost, that a load step may leave
_NEAR = 0.03  # of the record: a load step so near one of a few moves may be part of the answer to it


def simple_search(data: Even, moves: int) -> Search:
    """Where the record cannot tell two stories apart, the plainer one is taken unless it fits clearly worse."""
    cycle = period(data.actuator)
    search = _explored(replace(data, longest_delay=_SHORT_OF_HALF * cycle), moves, [])
    if cycle < math.inf:
        search = _with_any_delay(search, data, moves, cycle)
    if moves >= _FEW_REVERSALS or data.setpoint is not None:
        return _past_the_lead_in(search, moves)
    # A step looks like a plant that was on its way already.
    rested = _explored(after_rest(data), moves, [search.ranked()[0].shape])
    blind = np.ptp(data.actuator[_SEEN_BEFORE:]) < np.ptp(data.actuator) / LEVELS
    costs = [min(fit.cost for fit in each.ranked()) for each in (rested, search)]
    return rested if blind or costs[0] < _CLEARLY_WORSE * costs[1] else search


def _with_any_delay(short: Search, data: Even, moves: int, cycle: float) -> Search:
    """Under a periodic actuator, half a period more of delay is the same as the other sign, but for the start.

    So the delay is `short` of that, unless a longer one fits clearly better or spares a pole.
    """
    shapes = [fit.shape for fit in short.ranked() if fit.shape.order <= 2 and not fit.shape.zeros]
    starts = [replace(shape, delay=shape.delay + share * cycle) for shape in shapes for share in _LATER]
    long = _explored(data, moves, starts)
    best, other = short.ranked()[0], long.ranked()[0]
    simpler = other.shape.size < best.shape.size and other.cost < _CLEARLY_WORSE * best.cost
    return long if simpler or _CLEARLY_WORSE * other.cost < best.cost else short


def _past_the_lead_in(search: Search, moves: int) -> Search:
    """For a dead time the sensor answers moves from before the log. That part is left out if it does not fit."""
    data, best = search.problem.data, search.ranked()[0]
    early = np.arange(len(data)) < min(_LEAD_IN * best.shape.delay, len(data) / 4)
    errors = (data.sensor - best.output) ** 2 * data.measured
    if not early.any() or errors[early].mean() < _CLEARLY_WORSE * errors[~early].mean():
        return search
    return _explored(replace(data, measured=data.measured * ~early), moves, [best.shape])


def loaded_search(search: Search, moves: int) -> Search:
    """The search as it is, or one with a load step that explains most of what is left, away from any move."""
    problem, fit = search.problem, next(fit for fit in search.ranked() if not fit.shape.zeros)
    data = problem.data
    # Beside fewer moves, a load step and a drift together can stand in for any gain.
    sought = moves >= _FEW_REVERSALS - 1 and problem.variance(fit) > _SLIGHT**2 * np.var(data.sensor)
    if not (found := with_load_step(problem, fit.shape) if sought else None):
        return search
    loaded = among(found.problem, moves, [found.ranked()[0].shape])
    loaded.begin()
    loaded.explore(2)
    fit, onset = loaded.ranked()[0], found.problem.load_onset or 0
    reach = round(_NEAR * len(data))
    near = data.drive[max(onset - round(fit.shape.delay) - reach, 0) : onset + reach]
    moved = moves < _MANY_REVERSALS and np.ptp(near) > np.ptp(data.drive) / LEVELS
    return loaded if not moved and fit.cost < _LOADED * search.ranked()[0].cost else search


def among(problem: OutputError, moves: int, shapes: Iterable[Shape]) -> Search:
    search = Search(problem, moves)
    search.refit(shapes)
    return search


def _explored(data: Even, moves: int, starts: list[Shape]) -> Search:
    problem = OutputError(data, Weighting.of(data), unstable=data.setpoint is not None)
    search = among(problem, moves, [*starts, _resonance(problem)])
    search.begin()
    search.explore(_MOST_MOVES)
    return search


def _resonance(problem: OutputError) -> Shape:
    """The best start for a lightly damped plant, which no small change of a lag leads to."""
    data = problem.data
    bins = np.geomspace(3, len(data) / 4, _RESONANCES)
    sensor, actuator = (abs(np.fft.rfft(np.diff(each))) ** 2 for each in (data.sensor, data.actuator))
    peak = 3 + np.argmax((sensor / (actuator + actuator.mean()))[3 : len(data) // 4])
    shapes = (
        Shape.with_poles(angle * np.array([-damping + 1j, -damping - 1j]), 0, radians / angle)
        for angle in math.tau / len(data) * np.r_[bins, peak]
        for damping in _DAMPINGS
        for radians in (0, 1)
    )
    return min(map(problem.at, shapes), key=lambda fit: fit.cost).shape
