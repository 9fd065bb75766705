"""Rivals with a slow pole and zero more. Such a pair hardly shows in a short record, yet it leaves a tail that
decides the settling time.

Drift and the initial state can mimic a tail, and so leave it wide open. Where the record agrees with a plant that
had been at rest, it is taken to have been so.
"""

from dataclasses import dataclass, replace

import numpy as np

from autotuner.estimation.even import after_rest
from autotuner.estimation.output_error import Fit, OutputError
from autotuner.estimation.shape import Shape
from autotuner.estimation.weighting import Weighting

_RATES = (4.5, 1.5)  # e-foldings over the record
_ROUNDS = (
    2  # of the fit: the other poles make room for the pair, which has no time to go where it is harmless
)
_CREPT = 0.5  # of the slowest rate that the fit started with
_HINT = 6.0  # times the noise's variance, which a needless pair with its initial state gains once in twenty
_AT_REST = 12.0  # times the noise's variance, by which rest may fit worse: chance does so once in some thirty
_NO_DRIFT = 4.5  # the same for no drift alone


@dataclass(frozen=True, eq=False)
class Tail:
    problem: OutputError
    fit: Fit
    at_rest: bool = False


def with_a_tail(shape: Shape, samples: int) -> list[Shape]:
    """The starts for a fit to a record of that length, the quicker pair first."""
    poles = (np.r_[shape.free_poles, -rate / samples] for rate in _RATES)
    return [Shape.with_poles(each, shape.zeros + 1, shape.delay, shape.integrating) for each in poles]


def slow_tails(problem: OutputError, best: Fit) -> list[Tail]:
    rested = _after_rest(problem)
    tails: list[Tail] = []
    for start in with_a_tail(best.shape, len(problem.data)):
        tail = Tail(problem, _fitted(problem, start))
        fit, padded = _fitted(rested, start), len(rested.data) > len(problem.data)
        if fit.cost - tail.fit.cost < (_AT_REST if padded else _NO_DRIFT) * problem.variance(tail.fit):
            tail = Tail(rested, fit, at_rest=padded)
        # After an approach nothing pins the slower pair down, so it counts only if the record hints at it.
        hinted = best.cost - tail.fit.cost > _HINT * problem.variance(best)
        tails += [tail] * (hinted or not (tails and problem.data.centre))
    return tails


def _fitted(problem: OutputError, start: Shape) -> Fit:
    """A pole that has crept off to where it is a mere drift is put back: no record could bound it there."""
    fit = problem.fit(start, _ROUNDS)
    poles, slowest = fit.shape.free_poles, abs(start.free_poles).min()
    crept = (abs(poles) < _CREPT * slowest) & (poles.imag == 0)
    if not crept.any():
        return fit
    poles[np.argmin(np.where(crept, abs(poles), np.inf))] = -slowest
    return problem.at(Shape.with_poles(poles, start.zeros, fit.shape.delay, start.integrating))


def _after_rest(problem: OutputError) -> OutputError:
    """The stretch before the record has a level of its own: it says that nothing moved, and not where.

    After an approach, or beside a disturbance, all that can be assumed is that the sensor does not drift.
    """
    data = problem.data
    disturbed = problem.weighting.coloured or len(problem.extra) or problem.load_onset or data.hums
    if disturbed or data.centre or data.setpoint is not None:
        return problem.on(replace(data, drifts=False))
    padded = after_rest(data)
    before = np.arange(len(padded)) < len(padded) - len(data)
    padded = replace(padded, measured=np.where(before, 1.0, padded.measured))
    rested = OutputError(padded, Weighting(padded.measured), extra=before[None].astype(float))
    rested.count = problem.count  # the stretch has no noise to estimate that from
    return rested
