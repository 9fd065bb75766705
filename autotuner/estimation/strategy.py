"""Telling dynamics, distortion and disturbances apart, each of which can mimic the others in a short record."""

import math
from collections.abc import Sequence
from dataclasses import replace

from autotuner.estimation.distortion import TERM_SCORE, distortion_terms
from autotuner.estimation.even import Even
from autotuner.estimation.hum import with_hums
from autotuner.estimation.load_step import with_load_step
from autotuner.estimation.output_error import Fit, OutputError
from autotuner.estimation.search import Search
from autotuner.estimation.shape import Shape
from autotuner.estimation.wandering_load import wandering_load
from autotuner.estimation.weighting import Weighting

_MOST_MOVES = 5
_LOAD_SCORE = 20.0  # a step at a time of its own choosing can also mimic mild distortion
_LEAST_GAIN = 1.0  # in the score: less is within what a fit leaves unconverged
_HOPELESS = 0.5  # in the score, for each sample: terms for distortion will not make up for so much
_SIMPLE_SIZE = 5  # parameters: two poles and a zero, or three poles, are too few to mimic a load step


def first_search(data: Even, earlier: Sequence[Shape]) -> Search:
    """Takes the plant as linear and the noise as white, but for hum, which spare poles would soon stand in for."""
    search = Search(_problem(data))
    search.refit(earlier)
    if not earlier:
        search.begin()
    search = with_hums(search)
    # Shapes that still leave only white noise of a longer record need no new start, just their neighbours.
    if not earlier or _weighting(search, search.ranked()[0]).memory:
        search.begin()
        search = with_hums(search)
        search.explore(1)
    return with_hums(search)


def rough_search(search: Search) -> Search:
    """Good enough to plan the next tones by. Spare poles that stood in for a load step would mislead the plan."""
    return _loaded(search, search, ()) or search


def thorough_search(search: Search, earlier: Sequence[Shape], centred: bool) -> Search:
    """Goes on from a first search, and allows for what that leaves over."""
    if not centred:
        return _with_coloured_noise(search)
    unloaded = _with_coloured_noise(_with_distortion(search))
    loaded = _loaded(search, unloaded, earlier)
    steady = _with_coloured_noise(_with_distortion(loaded)) if loaded else unloaded
    return _wandering(search, steady, earlier) or steady


def _wandering(plain: Search, steady: Search, earlier: Sequence[Shape]) -> Search | None:
    """The best explanation with a load that wanders, if it beats the best one without."""
    best, problem = steady.ranked()[0], steady.problem
    plainly = not (problem.weighting.memory or len(problem.extra) or problem.load_onset or best.shape.zeros)
    if problem.weighting.instruments is not None or plainly:
        return None
    # Spare poles would hide it, so it is sought against the simplest shapes.
    plain.begin()
    starts = [*earlier[:1], *(fit.shape for fit in plain.ranked() if fit.shape.size <= _SIMPLE_SIZE)][
        :_MOST_MOVES
    ]
    simplest = min(map(plain.problem.at, starts), key=lambda fit: (fit.shape.zeros > 0, plain.score(fit)))
    search = _with_wandering_load(plain.problem, simplest, starts)
    for moves in (1, _MOST_MOVES):
        if not search:
            return None
        search.explore(moves)
        search = _with_wandering_load(
            search.problem, search.ranked()[0], [fit.shape for fit in main_fits(search)]
        )
    if not search or overall_score(search) > overall_score(steady) + _HOPELESS * problem.count:
        return None
    if len(problem.extra) or _weighting(search, search.ranked()[0]).memory:
        distorted = _distorted(search.problem, search.ranked()[0])
        fit = distorted.ranked()[0]
        again = len(distorted.problem.extra) and _with_wandering_load(distorted.problem, fit, [fit.shape])
        search = best_weighted(min(search, again or search, key=overall_score))
    search.explore(1)
    return search if overall_score(search) < overall_score(steady) else None


def _with_wandering_load(problem: OutputError, fit: Fit, starts: Sequence[Shape]) -> Search | None:
    if not (load := wandering_load(problem, fit)):
        return None
    return Search.from_shapes(
        problem.again(replace(problem.weighting.white(), load=load), problem.extra), starts
    )


def _with_distortion(search: Search) -> Search:
    """The search as it is, or a new one with terms for distortion if that does better."""
    distorted = (_distorted(search.problem, fit) for fit in main_fits(search))
    return min([search, *(other for other in distorted if len(other.problem.extra))], key=overall_score)


def _with_coloured_noise(search: Search) -> Search:
    """The search taken to its end, with the noise whitened if that does better."""
    search.explore(1 if _weighting(search, search.ranked()[0]).memory else _MOST_MOVES)
    # Spare poles soak up a disturbance, so its colour is read off the simplest fit too.
    search = min(
        [
            search,
            *(_whitened(search, fit) for fit in dict.fromkeys([search.ranked()[0], main_fits(search)[-1]])),
        ],
        key=overall_score,
    )
    if search.problem.weighting.memory:
        if len(search.problem.extra):  # those chosen against white noise may have fitted a disturbance
            search = _distorted(search.problem, search.ranked()[0])
        search.explore(_MOST_MOVES)
        search = _whitened(search, search.ranked()[0])
        search.explore(1)
    return search


def _load_starts(plain: Search, unloaded: Search, earlier: Sequence[Shape]) -> list[Shape]:
    """The shapes against which a load step is sought."""
    starts = [fit.shape for fit in (unloaded.ranked()[0], *main_fits(plain))]
    # Spare poles with their zeros can absorb a step, as coloured noise can, and none then shows against the
    # fit. It does against the simplest shapes, and against the plant as it was known before.
    if unloaded.problem.weighting.memory or any(
        shape.zeros and shape.size > _SIMPLE_SIZE for shape in starts
    ):
        plain.begin()
        starts += [*earlier[:1], *(fit.shape for fit in plain.ranked() if fit.shape.size <= _SIMPLE_SIZE)]
    return list(dict.fromkeys(starts))


def _loaded(plain: Search, unloaded: Search, earlier: Sequence[Shape]) -> Search | None:
    """The best explanation with a load step, if it clearly beats the best one without."""
    starts = _load_starts(plain, unloaded, earlier)
    searches = list(filter(None, (with_load_step(plain.problem, start) for start in starts)))
    if not searches:
        return None
    # The plant may be nonlinear and the noise coloured as well, so the step gets what its rival has.
    loaded = min(
        map(_with_distortion, searches) if len(unloaded.problem.extra) else searches, key=overall_score
    )
    if unloaded.problem.weighting.memory:
        loaded = best_weighted(loaded)
    to_beat = overall_score(unloaded) - _LOAD_SCORE
    if overall_score(loaded) > overall_score(unloaded):
        return None
    # A better shape moves the onset, and a better onset the shape.
    for _ in range(_MOST_MOVES):
        before = overall_score(loaded)
        loaded.explore(1)
        moved = with_load_step(loaded.problem, loaded.ranked()[0].shape)
        if moved is None:  # the step only stood in for dynamics that the shape now has
            break
        if overall_score(moved) < overall_score(loaded) - _LEAST_GAIN:
            loaded = moved
        if before - overall_score(loaded) < max(_LEAST_GAIN, overall_score(loaded) - to_beat):
            break  # settled, or another such move would not catch up
    if overall_score(loaded) >= to_beat:
        return None
    # A load step explains spare zeros away. One that takes more of them and still leaves coloured noise stands
    # in for some other change, such as of the plant's gain.
    best = loaded.ranked()[0]
    if best.shape.zeros > unloaded.ranked()[0].shape.zeros and _weighting(loaded, best).memory:
        return None
    # The lead must be the step's own, not that of a better shape which this search came upon.
    without = Search(loaded.problem.with_load(None))
    without.refit([best.shape])
    rival = overall_score(best_weighted(without))
    return loaded if overall_score(loaded) < rival - _LOAD_SCORE else None


def _problem(data: Even) -> OutputError:
    return OutputError(data, Weighting.of(data), unstable=data.setpoint is not None)


def best_weighted(search: Search) -> Search:
    """The search as it is, or with the noise whitened if that does better."""
    return min(search, _whitened(search, search.ranked()[0]), key=overall_score)


def _whitened(search: Search, by: Fit) -> Search:
    """A new search from the main fits of this one, with the noise taken to be like what `by` leaves."""
    weighting = _weighting(search, by)
    if weighting.memory == search.problem.weighting.memory:
        return search
    problem = search.problem.again(weighting, search.problem.extra)
    return Search.from_shapes(problem, (fit.shape for fit in main_fits(search)))


def main_fits(search: Search) -> list[Fit]:
    """The best fit, and the best of each smaller size that is not hopeless."""
    fits = search.ranked()
    bases = fits[:1]
    for fit in fits:
        if fit.shape.size < bases[-1].shape.size and fit.cost < 10 * fits[0].cost:
            bases.append(fit)
    return bases[:1] + bases[1:][-2:]


def _distorted(problem: OutputError, fit: Fit) -> Search:
    """A new search from this fit, with the distortion that shows against it."""
    for _ in range(2):  # the terms are built from the fit, which they then improve
        extra = distortion_terms(problem, fit)
        problem = problem.again(problem.weighting, extra)
        fit = problem.fit(fit.shape, 8 if len(extra) else 0)
        if not len(extra):
            break
    search = Search(problem)
    search.refit([fit.shape])
    return search


def overall_score(search: Search) -> float:
    """Comparable between searches: whitening leaves the likelihood's scale as it is."""
    problem, best = search.problem, search.ranked()[0]
    fitted = problem.count * math.log(problem.variance(best)) + search.complexity(best)
    fitted += problem.weighting.load.charge if problem.weighting.load else 0.0
    return fitted + TERM_SCORE * len(problem.extra) + 3 * len(problem.weighting.memory)


def _weighting(search: Search, fit: Fit) -> Weighting:
    return search.problem.weighting.matching(search.problem.data.sensor - fit.output)
