"""The gains on the registers' grid that do most nearly what the design does.

A result keeps only the best model, not the measurement's uncertainty. But the design left a margin to each limit
of the spec for that uncertainty, so gains that keep those margins are as sure to meet the spec as the design.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import astuple, dataclass, replace

import numpy as np
from numpy.typing import NDArray

from autotuner.core.control.estimate import Candidate, Estimate
from autotuner.core.control.forms import KEYS, Notation, Unfit
from autotuner.core.control.model import Floats
from autotuner.core.control.pid import Pid
from autotuner.core.device.gain_store import GainStore, Words
from autotuner.core.results.result import Result
from autotuner.core.rigfile.rig import Rig
from autotuner.core.rigfile.spec import SETTLING_BAND
from autotuner.gains.transfer import figures
from autotuner.tuning.expectation import at_the_ends, expected, move_of
from autotuner.tuning.prediction import predict_at
from autotuner.tuning.robust import FrequencyLoop, TimeLoop, assure

_EXACT = 1e-4  # a rounding this small is far inside the uncertainty that every design allows for
# Close together near the design, and further down than up, since the design has the most gain that will do.
_FACTORS = (0.5, 0.6, 0.7, 0.78, 0.85, 0.91, 0.96, 1.0, 1.04, 1.1, 1.2, 1.35, 1.6)
_STEPS = (-1, 0, 1)  # of the grid, for a register on which those factors all round alike
_SPARE = 0.25  # of a margin may go to rounding without a word
_LEAST_MARGIN = (
    0.02  # of a limit: a design on an exact model leaves none, and a share of nothing means nothing
)
_MORE_NOISE = (
    1.25  # beyond this, more gain at high frequencies could wake a resonance that the design avoided
)
_BATCH = 256  # PIDs judged at once, which bounds the memory
_MOST_CONFIRMED = 8  # the finer judgement seldom overturns the coarse one


@dataclass(frozen=True)
class _GridPoint:
    words: Words
    pid: Pid


def rounded(store: GainStore, rig: Rig, result: Result, present: Words) -> tuple[Words, Result]:
    """The words to write, and the result with their PID and its figures. Raises `Unfit` if none will do."""
    design = result.controller
    assert design
    grid = _Grid(store, rig, design, present)
    try:
        words = store.encode(grid.wanted, present)
    except ValueError as error:
        raise Unfit(str(error)) from error
    nearest = grid.at(words)
    if nearest and all(
        math.isclose(*pair, rel_tol=_EXACT)
        for pair in zip(astuple(design), astuple(nearest.pid), strict=True)
    ):
        return words, result
    if result.model is None:
        raise Unfit("the registers cannot hold the gains exactly, and there is no model to judge others on")
    judge = _Judge(rig, result)
    for point, keeps_margins in judge.ranked(nearest, grid):
        if written := judge.confirmed(point.pid, keeps_margins=keeps_margins, moved=point != nearest):
            return point.words, written
    raise Unfit(
        f"neither the nearest gains that the device can hold nor their neighbours "
        f"{'meet the spec' if result.meets_spec else 'give a stable loop'}: use finer registers"
        + (", or relax the spec" if result.meets_spec else "")
    )


class _Grid:
    """What the registers can hold around the design."""

    def __init__(self, store: GainStore, rig: Rig, design: Pid, present: Words) -> None:
        self._store, self._controller, self._present = store, rig.controller, present
        self._notation: Notation = rig.description(store.format).notation
        self._reverse = design.kp < 0
        self.wanted = self._notation.values(design)

    def at(self, words: Words) -> _GridPoint | None:
        """None where rounding has taken away the proportional or the integral part."""
        with suppress(Unfit):
            pid = self._controller.pid(*self._notation.gains(self._store.decode(words)))
            if pid.ti and (pid.kp < 0) == self._reverse and 0 <= pid.b <= 1:
                return _GridPoint(words, pid)
        return None

    def neighbours(self) -> Iterator[_GridPoint]:
        keys = [key for key in (*KEYS[self._notation.form], "b") if key in self._store.keys]
        for values in itertools.product(*map(self._around, keys)):
            with suppress(ValueError):  # beyond a register's range
                moved: Mapping[str, float] = self.wanted | dict(zip(keys, values, strict=True))
                if point := self.at(self._store.encode(moved, self._present)):
                    yield point

    def _around(self, key: str) -> list[float]:
        value, step = self.wanted[key], self._store.resolution(key)
        if not value or (key == "b" and not self._controller.setpoint_weight):  # a part that is not used
            return [value]
        if key == "b":
            return sorted({value + count * step for count in _STEPS})
        if not step:
            return [value * factor for factor in _FACTORS]
        held = self._store.decode(self._store.encode(self.wanted, self._present))[key]
        counts = {round((value * factor - held) / step) for factor in _FACTORS} | set(_STEPS)
        return [held + count * step for count in sorted(counts)]


class _Judge:
    """Judges PIDs against the spec and against the design, on the best model with the least uncertainty."""

    def __init__(self, rig: Rig, result: Result) -> None:
        assert result.model
        assert result.controller
        self._result, self._design = result, result.controller
        self._controller, self._spec = rig.controller, result.spec or rig.spec
        models = [result.model, *([] if result.schedule else at_the_ends(result).values())]
        self._estimate = Estimate(
            tuple(Candidate(each).widened(rig.controller.sample_time) for each in models)
        )
        self._move = move_of(result, rig.controller)
        predicted = predict_at(result.model, self._design, rig.controller.timing)
        self._crossover = predicted.crossover or 1 / self._design.ti
        self._scale = max(
            predicted.settling_time or 0, 4 / self._crossover, 10 * rig.controller.timing.period
        )
        self._deadline = self._spec.settling_time or result.achievable_settling_time or self._scale
        self._margins = FrequencyLoop(self._estimate, rig.controller, 4 / self._scale, per_decade=50)
        self._steps = self._move or TimeLoop(
            self._estimate, rig.controller, 4 * max(self._scale, self._deadline), most=1024
        )
        self._own = self._figures([self._design])[0]
        noise_gain = self._own[-1]
        allowed = np.clip(
            rig.goal.noise_gain_limit(result.noise or 0.0),
            (1 + _LEAST_MARGIN) * noise_gain,
            _MORE_NOISE * noise_gain,
        )
        self._limits = np.array(
            [self._spec.overshoot_limit, SETTLING_BAND, self._spec.max_sensitivity, allowed]
        )

    def ranked(self, nearest: _GridPoint | None, grid: _Grid) -> Iterator[tuple[_GridPoint, bool]]:
        """The most promising first, and whether each keeps the design's margins."""
        if nearest and self._spent([nearest.pid])[0][0] <= _SPARE:
            yield nearest, True
        if not (points := list(grid.neighbours())):
            return
        spent, usable = self._spent([point.pid for point in points])
        spent = np.maximum(spent, _SPARE)
        order = np.lexsort(np.array([[self._distance(point.pid) for point in points], spent]))
        for index in order[usable[order]][:_MOST_CONFIRMED]:
            yield points[index], bool(spent[index] <= _SPARE)

    def confirmed(self, pid: Pid, *, keeps_margins: bool, moved: bool) -> Result | None:
        """The result with these gains, unless a finer look finds them wanting."""
        result, predicted = self._result, expected(self._result, pid, self._controller)
        if not predicted.stable:
            return None
        assured = assure(
            self._estimate, self._controller, pid, max(self._scale, predicted.settling_time or 0)
        )
        if move := self._move and self._move.figures(pid):
            assured = replace(assured, overshoot=move.worst_overshoot, settling_time=move.worst_settling_time)
        if result.meets_spec and not assured.meets(self._spec):
            return None
        warnings = list(result.warnings)
        if moved or not keeps_margins:
            design = self._design
            warnings.append(
                f"the registers cannot hold kp {design.kp:.5g}, ti {design.ti:.5g} s, td {design.td:.5g} s, so the "
                f"device has neighbouring gains, with {figures(predicted)}"
                + "; they leave less margin for the measurement's uncertainty" * (not keeps_margins)
                + "; the trial was of the gains before rounding" * bool(result.verified)
            )
        achievable = result.achievable_settling_time and max(
            result.achievable_settling_time, assured.settling_time
        )
        return result.model_copy(
            update={
                "controller": pid,
                "predicted": predicted,
                "achievable_settling_time": achievable if achievable != math.inf else None,
                "warnings": tuple(warnings),
            }
        )

    def _spent(self, pids: list[Pid]) -> tuple[Floats, NDArray[np.bool_]]:
        """The largest share of a margin that each uses up, and whether it is still worth a finer look."""
        rows = np.vstack([self._figures(pids[at : at + _BATCH]) for at in range(0, len(pids), _BATCH)])
        if not self._result.meets_spec:  # there are no margins to keep, and any stable loop will do
            return np.zeros(len(pids)), np.asarray(np.isfinite(rows).all(axis=1))
        margins = np.maximum(self._limits - self._own, _LEAST_MARGIN * self._limits)
        binding = [True, self._spec.settling_time is not None, True, True]
        usable = (rows <= self._limits)[:, binding]
        return ((rows - self._own) / margins).max(axis=1), np.asarray(usable.all(axis=1))

    def _figures(self, pids: list[Pid]) -> Floats:
        """A row for each: overshoot, largest error from the settling time on, Ms and noise gain; inf if unstable."""
        gains = np.array([(pid.kp, pid.ti, pid.td, pid.b) for pid in pids])
        margins, (low, high) = self._margins.margins(gains), self._steps.envelope(gains)
        since = np.searchsorted(self._steps.time, self._deadline * (1 + 1e-9), side="right") - 1
        late = np.maximum(high - 1, 1 - low)[:, since:].max(axis=1)
        distance = margins.distance.min(axis=1)
        rows = np.column_stack(
            [100 * np.maximum(high.max(axis=1) - 1, 0), late, 1 / distance, margins.noise_gain]
        )
        return np.where((margins.stable & (distance > 0))[:, None], rows, np.inf)

    def _distance(self, pid: Pid) -> float:
        """From the design. The integral gain counts twice, since it is the load rejection."""
        design = self._design
        return (
            2 * abs(math.log(pid.ki / design.ki))
            + abs(math.log(pid.kp / design.kp))
            + abs(pid.td - design.td) * self._crossover
            + abs(pid.b - design.b)
        )
