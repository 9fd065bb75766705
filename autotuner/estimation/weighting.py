"""How the fit's errors are weighed: whitened, and in closed loop projected on the set-point."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from autotuner.core.control.floor import TINY
from autotuner.core.control.model import Floats
from autotuner.estimation.even import Even

_MOST_OCTAVES = 6
_WANDERING = 12.0  # the evidence, as twice a log-likelihood, that it takes to rule out a random walk


@dataclass(frozen=True, eq=False)
class SlowNoise:
    """Noise in a few directions, beside the white."""

    basis: Floats
    """Orthonormal rows of samples."""
    removed: Floats
    """The share of each that whitening takes away."""
    charge: float
    """The logarithm of the covariance's determinant, which a likelihood pays for."""

    def whiten(self, rows: Floats) -> Floats:
        return np.asarray(rows - (rows @ self.basis.T * self.removed) @ self.basis)


@dataclass(frozen=True, eq=False)
class Weighting:
    """A linear map on rows of samples, after which the noise should be white."""

    measured: Floats
    memory: tuple[float, ...] = ()
    """How the noise follows from its sums over lag 1, lag 2, lags 3 to 4, 5 to 8, and so on."""
    instruments: Floats | None = None
    """Orthonormal columns that sensor noise cannot have touched."""
    load: SlowNoise | None = None
    """What a wandering load adds; `memory` is of what that leaves."""

    @classmethod
    def of(cls, data: Even) -> Self:
        return cls(data.measured, (), None if data.setpoint is None else _instruments(data.setpoint))

    @property
    def coloured(self) -> bool:
        return bool(self.memory or self.load)

    def white(self) -> Self:
        return replace(self, memory=(), load=None)

    def whiten(self, rows: Floats) -> Floats:
        """Noise is remembered from one reading to the next, whatever lies between them."""
        rows = self.load.whiten(rows * self.measured) if self.load else rows * self.measured
        if not self.memory:
            return rows
        read = slice(None) if self.measured.all() else self.measured > 0
        octaves = _octaves(rows[..., read], len(self.memory))
        rows[..., read] -= sum(weight * sums for weight, sums in zip(self.memory, octaves, strict=True))
        return np.asarray(rows * self.measured, dtype=float)

    def __call__(self, rows: Floats) -> Floats:
        white = self.whiten(rows)
        return white if self.instruments is None else white @ self.instruments

    def matching(self, residual: Floats) -> Self:
        """With the memory that whitens this residual; none unless the evidence for it is clear."""
        residual, count = (
            replace(self, memory=()).whiten(residual)[self.measured > 0],
            float(self.measured.sum()),
        )
        octaves = np.array(_octaves(residual, min(_MOST_OCTAVES, int(math.log2(count / 8)))))
        best = count * math.log(residual @ residual + TINY) - 4
        memory: tuple[float, ...] = ()
        for order in range(1, len(octaves) + 1):
            weights = np.linalg.lstsq(octaves[:order].T, residual)[0]
            rest = residual - weights @ octaves[:order]
            score = count * math.log(rest @ rest + TINY) + order * math.log(count)
            if score < best:
                best, memory = score, tuple(map(float, weights))
        if memory:
            # A fit takes up the slowest part of any noise, so what is left of a wandering load seems to
            # return to its mean. Unless that is clear, take it that it does not: the weights then sum to one.
            lengths = np.r_[1, 2.0 ** np.arange(len(memory) - 1)]
            means = octaves[: len(memory)] / lengths[:, None]
            others = np.linalg.lstsq((means[1:] - means[0]).T, residual - means[0])[0]
            rest = residual - means[0] - others @ (means[1:] - means[0])
            if count * math.log(rest @ rest + TINY) + len(memory) * math.log(count) < best + _WANDERING:
                memory = tuple(map(float, np.r_[1 - others.sum(), others] / lengths))
        return replace(self, memory=memory)


def _octaves(rows: Floats, count: int) -> list[Floats]:
    """Long memory in few terms: the sums of the past over windows that double."""
    size, longest = rows.shape[-1], 1 << max(count - 1, 0)
    total = np.zeros((*rows.shape[:-1], longest + 1 + size))
    np.cumsum(rows, axis=-1, out=total[..., longest + 1 :])
    edges = [longest - lag for lag in (0, *(1 << octave for octave in range(count)))]
    return [
        total[..., edges[i] : edges[i] + size] - total[..., edges[i + 1] : edges[i + 1] + size]
        for i in range(count)
    ]


def _instruments(setpoint: Floats) -> Floats:
    """The set-point's past, and smooth functions of time for offset, drift and start-up.

    In closed loop the actuator carries the sensor's noise, which biases a direct fit towards the inverse
    of the controller. Only the part of the error that these columns span is free of it.
    """
    size = len(setpoint)
    total, index = np.r_[0.0, np.cumsum(setpoint)], np.arange(size)
    lags = np.unique(np.geomspace(1, size / 2, min(60, size // 6)).astype(int)) - 1
    past = np.diff([total[np.maximum(index + 1 - lag, 0)] for lag in lags], axis=0)
    trends = np.polynomial.legendre.legvander(np.linspace(-1, 1, size), 5).T
    starts = np.exp(-index / np.geomspace(1, size / 10, 5)[:, None])
    columns = np.vstack([past, trends, starts, starts[:, ::-1]]).T
    basis, strength, _ = np.linalg.svd(
        columns / (np.linalg.norm(columns, axis=0) + TINY), full_matrices=False
    )
    return np.asarray(basis[:, strength > 1e-8], dtype=float)
