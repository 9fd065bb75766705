"""Least squares on a few signals."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from autotuner.core.control.floor import TINY
from autotuner.core.control.model import Floats

CLEAR = 6.0
"""Standard deviations from which a weight is taken to be real."""

Terms = Sequence[Floats] | Floats


def weights(terms: Terms, target: Floats) -> Floats:
    table = np.asarray(terms)
    sizes = np.linalg.norm(table, axis=1) + TINY
    return np.asarray(np.linalg.lstsq(table.T / sizes, target)[0] / sizes, dtype=float)


def residual(terms: Terms, target: Floats) -> Floats:
    return np.asarray(target - weights(terms, target) @ np.asarray(terms), dtype=float)


def significance(cause: Floats, effect: Floats, others: Terms) -> float:
    """The weight of the cause in the effect, beside the other terms, in its standard deviations."""
    new, left = residual(others, cause), residual(others, effect)
    shared = float(new @ left) / (float(np.linalg.norm(new) * np.linalg.norm(left)) + TINY)
    return shared * math.sqrt(max(len(new) - len(others), 0) / max(1 - shared**2, TINY))


def window_sums(signal: Floats, rows: NDArray[np.int_], edges: Sequence[int]) -> list[Floats]:
    """For each row, the sums between neighbouring edges, counted from it. Edges 0 and -2 give the two rows before."""
    reach = max(map(abs, edges))
    total = np.r_[0.0, np.cumsum(np.pad(signal, reach, "edge"))]
    return list(np.diff([total[rows + reach + edge] for edge in sorted(edges)], axis=0))
