"""The search for a record that was not made for us, whose few moves cannot tell a disturbance from further poles.

If a simple model leaves only white noise, that is the answer. Otherwise the record counts as a few independent
samples for each reversal of the actuator, and each further parameter must earn its place. Such a fit follows the
slow part of the record. One with the noise whitened follows the quick part, and stands beside it as a rival.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from autotuner.core.control.model import Floats
from autotuner.estimation.drive import is_driven, reversals
from autotuner.estimation.even import Even
from autotuner.estimation.output_error import Fit, OutputError
from autotuner.estimation.regression import residual
from autotuner.estimation.search import RIVAL_SCORE, Search
from autotuner.estimation.shape import Shape
from autotuner.estimation.simple_search import among, loaded_search, simple_search
from autotuner.estimation.strategy import best_weighted, overall_score

_PLAIN_ORDER = 3  # lags
_SMALL_SIZE, _LARGEST_SIZE = 4, 9  # parameters that any log supports, and the most that one does
_ZERO_SCORE = 20.0  # what a zero must gain over coloured noise
# With fewer e-foldings over the record a zero is a drift, and a pole may be an integrator's.
_SLOW = 4.0
_PAIRED, _SLOW_PAIR = 0.2, 30.0  # a zero within this share of a pole is suspect up to more e-foldings
_BETTER = 0.85  # of the cost, that a further pole must leave besides showing in the whitened fit
_PLAUSIBLE = 10.0  # times the cost, beyond which a rival explains the record too badly to count
_SWITCHES_A_TERM = 3  # so the slow terms stay below a third of the on-off cycle's frequency
_MOST_SLOW_TERMS = 60  # which bounds the work


@dataclass(frozen=True, eq=False)
class Logged:
    search: Search
    rivals: tuple[Search, ...] = ()
    """Whose best fits the record cannot rule out, although they are scored otherwise."""
    disturbed: bool = False
    """Whether the fit leaves more than noise."""
    slow_terms: int = 0
    """So many of the slowest cosines over the record do not count as misfit."""

    def left(self) -> Floats:
        """What the best fit leaves of the samples that were read."""
        data = self.search.problem.data
        left = (data.sensor - self.search.ranked()[0].output) * data.measured
        slow = np.cos(np.outer(np.arange(self.slow_terms), np.linspace(0, math.pi, len(data))))
        return residual(slow * data.measured, left) if self.slow_terms else left


def rough_logged_search(data: Even) -> Logged:
    """Good enough to tell the plant's time scale."""
    return Logged(simple_search(data, reversals(data.drive)), disturbed=True)


def logged_search(first: Search, *, on_off: bool) -> Logged:
    """Goes on from a first search. `on_off` says that such a controller moved the actuator."""
    data = first.problem.data
    data = replace(data, hums=tuple(each for each in data.hums if not is_driven(data, each)), on_off=on_off)
    moves = reversals(data.drive)
    simple = loaded_search(simple_search(data, moves), moves)
    problem, plain = simple.problem, [fit for fit in simple.ranked() if not fit.shape.zeros]
    lags = _whitened(problem, plain)
    if not _earns_its_zeros(problem, simple.ranked()[0], lags):
        simple = among(problem, moves, (fit.shape for fit in [*plain, lags.ranked()[0]]))
    best = simple.ranked()[0]
    whitened = _whitened(problem, [best]) if best.shape.zeros else lags
    if finer := _leaving_white_noise(simple, lags, moves):
        return Logged(finer, _integrating(finer, finer))
    if on_off:
        # The controller answers a slow load, so the slow part of the record shows it and not the plant.
        slow_terms = min(1 + moves // _SWITCHES_A_TERM, _MOST_SLOW_TERMS)
        return Logged(whitened, _integrating(whitened, whitened), disturbed=True, slow_terms=slow_terms)
    if (shape := whitened.ranked()[0].shape).order > best.shape.order:
        longer = among(problem, moves, [shape])
        if (fit := longer.ranked()[0]).cost < _BETTER * best.cost and _same_sign(fit, best):
            simple = longer
    best, rival = simple.ranked()[0], whitened.ranked()[0]
    plausible = problem.at(shape).cost < _PLAUSIBLE * best.cost
    plausible &= shape.order <= best.shape.order or _same_sign(rival, best)
    return Logged(simple, (*[whitened] * plausible, *_integrating(simple, whitened)), disturbed=True)


def _leaving_white_noise(simple: Search, lags: Search, moves: int) -> Search | None:
    """A search that takes each sample as evidence, if a model that is small for the moves explains all but that."""
    problem, best = simple.problem, simple.ranked()[0]
    fits = [*simple.ranked()[:2], *lags.ranked()[:2]]
    starts = {fit.shape.kind: fit.shape for fit in reversed(fits) if fit.shape.zeros <= best.shape.zeros}
    finer = Search.from_shapes(problem, starts.values())
    if _coloured(problem, best):
        finer.explore(2)
        fine = finer.ranked()[0]
        small = fine.shape.size <= max(best.shape.size, _SMALL_SIZE)
        earned = fine.cost < best.cost / 2 and fine.shape.size <= min(_SMALL_SIZE + 1 + moves, _LARGEST_SIZE)
        if not (small or earned) or _coloured(problem, fine) or not _earns_its_zeros(problem, fine, lags):
            return None
    return finer if _same_sign(finer.ranked()[0], best) else None


def _same_sign(fit: Fit, simple: Fit) -> bool:
    """Two poles far below the actuator's frequencies do no more than turn the sign, and mimic any slow start."""
    return bool(fit.linear[0] * simple.linear[0] > 0)


def _earns_its_zeros(problem: OutputError, fit: Fit, lags: Search) -> bool:
    """With a pole beside it, a slow zero mimics a drift or a wandering load. So it must beat coloured noise."""
    zeros = np.roots(fit.linear[fit.shape.zeros :: -1])
    if not len(zeros):
        return True
    paired = abs(zeros[:, None] - fit.shape.free_poles).min(axis=1, initial=math.inf) < _PAIRED * abs(zeros)
    if np.any(abs(zeros) * problem.count < np.where(paired, _SLOW_PAIR, _SLOW)):
        return False
    alone = best_weighted(Search.from_shapes(problem, [fit.shape]))
    return overall_score(lags) - overall_score(alone) > _ZERO_SCORE * len(zeros)


def _whitened(problem: OutputError, fits: list[Fit]) -> Search:
    """With the noise whitened, among these shapes and those with further lags."""
    fit, starts = fits[0], [each.shape for each in fits]
    for _ in range(2):  # the noise's colour is read off a fit, which it then improves
        weighting = problem.weighting.matching(problem.data.sensor - fit.output)
        search = Search.from_shapes(problem.again(weighting, problem.extra), starts)
        if (shape := search.ranked()[0].shape).order < _PLAIN_ORDER:
            lag = max(shape.delay / 2.5, 0.5)
            poles, delay = np.r_[shape.free_poles, -1 / lag], max(shape.delay - lag, 0)
            search.refit([Shape.with_poles(poles, shape.zeros, delay, shape.integrating)])
        fit, starts = search.ranked()[0], [each.shape for each in search.ranked()[:2]]
    return search


def _integrating(simple: Search, whitened: Search) -> tuple[Search, ...]:
    """A load that wanders makes an integrator seem to level off."""
    shape = simple.ranked()[0].shape
    poles = shape.free_poles[np.argsort(abs(shape.free_poles))]
    if shape.integrating or poles[0].imag or abs(poles[0]) * simple.problem.count > _SLOW:
        return ()
    start = Shape.with_poles(poles[1:], shape.zeros, shape.delay, integrating=True)
    behind = simple.score(simple.problem.fit(start)) - simple.score(simple.ranked()[0])
    possible = behind < RIVAL_SCORE or abs(poles[0]) * simple.problem.count < 1
    return (Search.from_shapes(whitened.problem, [start]),) if possible else ()


def _coloured(problem: OutputError, fit: Fit) -> bool:
    return bool(problem.weighting.matching(problem.data.sensor - fit.output).memory)
