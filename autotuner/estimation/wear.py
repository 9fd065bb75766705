"""Finding a curved or a faulty actuator, and the plant behind it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from autotuner.estimation.actuator_faults import Fault, Screen, around, candidates
from autotuner.estimation.curve import Curve
from autotuner.estimation.flaw import Flaw
from autotuner.estimation.output_error import OutputError
from autotuner.estimation.search import Search
from autotuner.estimation.shape import Shape
from autotuner.estimation.slow_tail import with_a_tail
from autotuner.estimation.strategy import best_weighted, main_fits, overall_score, thorough_search

# These are in units of the information criterion.
_SUSPECT = 18.0  # the best of the candidates gains about 10 by chance
_PARAMETER = 10.0  # what each of a fault's sizes costs, chosen as it is from a fine grid
_LEAD = 25.0  # over the best explanation without a fault, which may be nonlinear, loaded and noisy
_BEHIND = 10.0  # a fault that trails by more before the rest is allowed for will not come to lead
_CONTENDER = 0.3  # of the best kind's gain against the plain fit, that earns another kind a second look
_BENDS = (1.5, 0.3, 0.06)  # e-foldings of the gain over the actuator's swing, within which a curve is sought
_WIDTHS = (0.3, 0.06)  # shares of a fault's size, within which it is sought in turn


@dataclass(frozen=True, eq=False)
class Worn:
    search: Search
    """On what reached the plant."""
    flaw: Flaw


def behind_a_curve(first: Search, earlier: Sequence[Shape]) -> Search:
    """A thorough search from a `first` one.

    A curve is kept only if it is still needed once a load is allowed for, and a slow tail: it can stand in for either.
    """
    return _confirmed(_straightened(first, earlier), first, earlier)


def _confirmed(curved: Search, first: Search, earlier: Sequence[Shape]) -> Search:
    search = thorough_search(curved, earlier, centred=True)
    if curved is first:
        return search
    straight, shape = search.problem.on(first.problem.data), search.ranked()[0].shape
    tailed = with_a_tail(shape, len(straight.data))

    def score(problem: OutputError, shapes: list[Shape]) -> float:
        return overall_score(Search.from_shapes(problem, shapes))

    needed = (
        score(straight, [shape]) > overall_score(search) + _SUSPECT
        and score(straight, tailed) > score(search.problem, tailed) + _SUSPECT
    )
    return search if needed else thorough_search(first, earlier, centred=True)


def _straightened(first: Search, earlier: Sequence[Shape]) -> Search:
    """The search as it is, or a new one on the actuator's effect, if its gain clearly changes with its value.

    The gain at the operating point stays as it is. Terms for distortion could do the same only roughly.
    """
    data, search = first.problem.data, first
    swing, straight = float(np.ptp(data.actuator)), Curve(data.centre[0] if data.centre else 0.0)
    if data.setpoint is not None or not swing:
        return first
    bend = 0.0
    for width in _BENDS:
        weighted = best_weighted(search)
        bends = bend + width / swing * np.linspace(-1, 1, 21)
        effects = np.array([replace(straight, bend=each).effect(data.actuator) for each in bends])
        effects -= effects[:, :1]
        best, gain = Screen(weighted.problem, weighted.ranked()[0], data.actuator).best_of(effects)
        if search is first and not gain > _SUSPECT:
            return first
        bend, bent = bends[best], float(np.std(effects[best] - data.actuator) / np.std(data.actuator))
        shapes = dict.fromkeys([*(fit.shape for fit in main_fits(search)), *earlier[:1]])
        search = Search.from_shapes(
            first.problem.on(replace(data, actuator=effects[best], bent=bent)), shapes
        )
        search.explore(width == _BENDS[0])
    lead = overall_score(best_weighted(first)) - overall_score(best_weighted(search))
    return search if lead > _SUSPECT else first


def behind_a_fault(first: Search, rival: Search, earlier: Sequence[Shape]) -> Worn | None:
    """None unless a fault clearly beats the `rival`, which went on from the `first` search without one."""
    data = first.problem.data
    if data.setpoint is not None:  # the actuator then carries the sensor's noise, through any fault too
        return None

    def screen_of(search: Search) -> Screen:
        return Screen(search.problem, search.ranked()[0], data.actuator)

    def behind(fault: Fault, search: Search) -> Search:
        shapes = dict.fromkeys([*(fit.shape for fit in main_fits(search)), *earlier[:1]])
        return Search.from_shapes(first.problem.on(fault.behind(data)), shapes)

    # Unweighted, since a fault's effect is coloured, and whitening would take much of it away.
    screen, grids = screen_of(first), list(candidates(data))
    suspects = [screen.best(grid) for grid in grids]
    fault, most = max(suspects, key=_merit)
    if not most > _SUSPECT:  # also where it is no number, as for a sensor that never moved
        return None
    # Behind the likeliest fault the plant comes out nearly right, and against that the kinds can be compared.
    search = behind(fault, first)
    search.explore(1)
    screen = screen_of(best_weighted(search))
    contenders = (grid for grid, (_, gain) in zip(grids, suspects, strict=True) if gain > _CONTENDER * most)
    fault, _ = max((_narrowed(screen, screen.best(grid)[0]) for grid in contenders), key=_merit)
    search = behind(fault, search)
    fault, _ = _narrowed(screen_of(best_weighted(search)), fault)
    worn = behind(fault, search)
    curved = _straightened(worn, earlier)
    if overall_score(best_weighted(curved)) > overall_score(rival) + _BEHIND:
        return None
    search = _confirmed(curved, worn, earlier)
    lead = overall_score(rival) - overall_score(search) - _PARAMETER * fault.parameters
    if lead < _LEAD:
        return None
    per_step = {"slew": 1 / data.step, "relay_cycle": data.step}.get(fault.kind, 1.0)
    return Worn(search, Flaw(fault.kind, float(fault.size * per_step)))


def _merit(judged: tuple[Fault, float]) -> float:
    fault, gain = judged
    return gain - _PARAMETER * fault.parameters


def _narrowed(screen: Screen, fault: Fault) -> tuple[Fault, float]:
    gain = 0.0
    for width in _WIDTHS:
        fault, gain = screen.best(around(fault, width))
    return fault, gain
