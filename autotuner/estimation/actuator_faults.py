"""What an actuator can make of a command, and which of those explains what a linear fit leaves over.

Each candidate is judged by one linear step: its effect through the fitted plant, less all that a change of
that plant could do as well. Sizes are in the actuator's unit, and times in steps of the grid.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Literal

import numpy as np

from autotuner.core.control.model import Floats
from autotuner.estimation.even import Even
from autotuner.estimation.output_error import Fit, OutputError

Kind = Literal["backlash", "stiction", "deadzone", "slew", "relay_cycle"]

_SMALLEST, _LARGEST = 0.01, 0.4  # of the actuator's swing: the sizes that are tried
_SLIPS = (0.3, 0.5, 0.7, 0.85, 1.0)  # with less, stiction is backlash
_SLOWEST_RAMP = 0.1  # of the record, for the whole swing
_LONGEST_CYCLE = 24  # steps: a relay that is slower still leaves the loop no margin
_ROUND_TIMES = (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8)  # times a power of ten: what a relay's cycle is set to
_PHASES = 6  # tried in a cycle that is no whole number of steps
_NEAR = np.linspace(-1, 1, 13)


@dataclass(frozen=True)
class Fault:
    kind: Kind
    size: float
    """The play, the move that frees it, the zone on each side, the most in a step, or the cycle."""
    share: float = 0.0
    """Stiction's slip, or where in its cycle a relay stands at the start."""

    @property
    def parameters(self) -> int:
        return 2 if self.kind in ("stiction", "relay_cycle") else 1

    def behind(self, data: Even) -> Even:
        """The record with what reached the plant in place of the command."""
        lag = (self.size * data.step - data.step / data.thinning) / 2 if self.kind == "relay_cycle" else 0.0
        return replace(data, actuator=passed(data.actuator, [self])[0], lag=data.lag + lag)


def passed(command: Floats, faults: list[Fault]) -> Floats:
    """A row for each fault; all are of one kind. The command starts from rest at 0."""
    size, share = np.array([(fault.size, fault.share) for fault in faults]).T
    match faults[0].kind:
        case "backlash":
            return _followed(
                command, lambda gap: gap - np.minimum(np.maximum(gap, -size / 2), size / 2), size
            )
        case "stiction":
            short = size * (1 - share)
            return _followed(command, lambda gap: (gap - np.copysign(short, gap)) * (abs(gap) >= size), size)
        case "slew":
            return _followed(command, lambda gap: np.minimum(np.maximum(gap, -size), size), size)
        case "deadzone":
            return np.asarray(command - np.clip(command, -size[:, None], size[:, None]))
        case "relay_cycle":
            return np.array([_latched(command, fault.size, fault.share) for fault in faults])


def _followed(command: Floats, move: Callable[[Floats], Floats], like: Floats) -> Floats:
    positions, position = np.empty((len(command), len(like))), np.zeros(len(like))
    for index, value in enumerate(command):
        position = positions[index] = position + move(value - position)
    return positions.T


def _latched(command: Floats, cycle: float, phase: float) -> Floats:
    """A relay takes its duty as each cycle begins; this is its mean over each step."""
    starts = (np.arange(math.ceil(len(command) / cycle) + 2) - phase) * cycle
    duties = command[np.clip(np.floor(starts[:-1] + 1e-6).astype(int), 0, len(command) - 1)]
    return np.diff(np.interp(np.arange(len(command) + 1), starts, np.r_[0.0, np.cumsum(duties) * cycle]))


def candidates(data: Even) -> Iterator[list[Fault]]:
    """A grid for each kind. Stiction's is fine, since the moments of its jumps must come out right."""
    swing = float(np.ptp(data.actuator))
    sizes = swing * np.geomspace(_SMALLEST, _LARGEST, 60)
    yield [Fault("backlash", size) for size in sizes[::4]]
    yield [Fault("deadzone", size) for size in sizes[::4] / 2]
    yield [Fault("stiction", size, slip) for size, slip in product(sizes[:-6], _SLIPS)]
    fastest = float(abs(np.diff(data.actuator)).max())
    slowest = min(swing / (_SLOWEST_RAMP * len(data)), fastest / 4)
    yield [Fault("slew", rate) for rate in np.geomspace(slowest, fastest / 2, 16)]
    round_times = (
        np.outer(10.0 ** (np.arange(3) + math.floor(math.log10(data.step))), _ROUND_TIMES) / data.step
    )
    cycles = np.unique(np.r_[np.arange(2, _LONGEST_CYCLE + 1), round_times.ravel()].round(6))
    yield [
        Fault("relay_cycle", cycle, phase)
        for cycle in cycles[(cycles >= 2) & (cycles <= _LONGEST_CYCLE)]
        for phase in np.linspace(0, 1, int(cycle) if cycle % 1 == 0 else _PHASES, endpoint=False)
    ]


def around(fault: Fault, width: float) -> list[Fault]:
    """A grid within that share of the fault's size."""
    if fault.kind == "relay_cycle":
        return [fault]
    sizes = fault.size * np.exp(width * _NEAR)
    slips = fault.share + width * _NEAR[::2] if fault.kind == "stiction" else np.zeros(1)
    shares = np.unique(np.clip(slips, _SLIPS[0], 1.0)) if fault.kind == "stiction" else slips
    return [Fault(fault.kind, size, share) for size, share in product(sizes, shares)]


class Screen:
    """Judges faults against one fit, whose own input may be the command behind some fault already."""

    def __init__(self, problem: OutputError, fit: Fit, command: Floats) -> None:
        self._problem, self._fit, self._command = problem, fit, command
        self._basis = problem.tangent(fit, fit.terms)
        self._left = self._unexplained(problem.data.sensor[None] - fit.output)

    def best(self, faults: list[Fault]) -> tuple[Fault, float]:
        """The fault that leaves least, and by how much it lowers twice the negative log-likelihood."""
        row, gain = self.best_of(passed(self._command, faults))
        return faults[row], gain

    def best_of(self, inputs: Floats) -> tuple[int, float]:
        """The same for rows of what may have reached the plant."""
        changes = inputs - self._problem.data.actuator
        left = self._left - self._unexplained(self._problem.answers(self._fit, changes))
        costs = np.einsum("fk,fk->f", left, left)
        least = int(np.argmin(costs))
        return least, self._problem.count * math.log(np.sum(self._left**2) / costs[least])

    def _unexplained(self, rows: Floats) -> Floats:
        rows = self._problem.weighting(rows)
        return np.asarray(rows - rows @ self._basis @ self._basis.T)
