"""A record on an even time grid, thinned to the band that matters, as the fit needs it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from autotuner.core.control.model import Floats
from autotuner.core.control.record import Record
from autotuner.estimation.refresh import Refresh

_MOST_SAMPLES = 6000
_MOST_FINE_SAMPLES = 4_000_000
_LEAST_NOISE = 2e-3  # of the sensor's movement
_AVERAGED_AWAY = 1.4  # steps: a sensor that refreshes sooner has a new value in nearly each


@dataclass(frozen=True, eq=False)
class Even:
    """Signals less their first value, `step` seconds apart from `start` on."""

    start: float
    step: float
    actuator: Floats
    sensor: Floats
    setpoint: Floats | None
    measured: Floats
    """1 where the sensor was read, 0 in gaps."""
    thinning: int
    """How many of the record's samples went into each of these."""
    lag: float = 0.0
    """Seconds of dead time that a loop will feel, but that these signals have been freed of."""
    bent: float = 0.0
    """The share of the actuator's movement that straightening its curve has changed."""
    drifts: bool = True
    """False where a fit is to take it that the sensor does not."""
    hums: tuple[float, ...] = ()
    """The frequencies of steady sines on the sensor, in rad per step."""
    centre: tuple[float, float] | None = None
    """The actuator and the sensor at the operating point, if the record does not start there."""
    longest_delay: float = math.inf
    """In steps, where the record's own length is not the limit."""
    on_off: bool = False
    """Whether an on-off controller moved the actuator, in a cycle with few frequencies."""

    def __len__(self) -> int:
        return len(self.sensor)

    @property
    def drive(self) -> Floats:
        """What excited the plant. In closed loop the actuator follows the noise too, so that is the set-point."""
        return self.actuator if self.setpoint is None else self.setpoint

    @property
    def time(self) -> Floats:
        return self.start + self.step * np.arange(len(self), dtype=float)


def even(record: Record, highest: float = math.inf, refresh: Refresh | None = None) -> Even:
    """Resamples, and averages neighbours as far as frequencies up to `highest` rad/s allow.

    Of a sensor with a slow `refresh` only the new values count, unless the averaging hides that anyway.
    """
    gaps = np.diff(record.time)
    count = min(max(int(np.rint(gaps / record.sample_time).sum()), 1), _MOST_FINE_SAMPLES)
    fine = record.duration / count
    grid = record.time[0] + fine * np.arange(count + 1, dtype=float)
    thinning = max(
        1, math.ceil(len(grid) / _MOST_SAMPLES), min(int(1.5 / (highest * fine)), len(grid) // 200)
    )
    refresh = refresh if refresh and refresh.period > _AVERAGED_AWAY * thinning * fine else None
    read = refresh.fresh if refresh else slice(None)
    time = record.time[read]
    sensor = np.interp(grid, time, record.sensor[read] - record.sensor[0])
    measured = np.zeros(len(grid))
    measured[np.rint((time - grid[0]) / fine).astype(int)] = 1.0
    if not refresh:  # jitter can put two readings nearest to one place, and both are near enough to the next
        missing = np.flatnonzero(measured == 0)
        after = np.searchsorted(time, grid[missing])
        measured[missing] = (
            np.minimum(time[after] - grid[missing], grid[missing] - time[after - 1]) < 0.75 * fine
        )

    measured[grid < grid[0] + record.lead_in] = 0.0

    blocks = len(grid) // thinning
    start, step = float(grid[0]) + (thinning - 1) / 2 * fine, thinning * fine
    if thinning > 1:
        sensor = sensor[: blocks * thinning].reshape(blocks, thinning).mean(axis=1)
        shares = measured[: blocks * thinning].reshape(blocks, thinning).mean(axis=1)
        measured = (shares > (0 if refresh else 0.3)).astype(float)

    def held(signal: Floats) -> Floats:
        area = np.r_[0.0, np.cumsum((signal - signal[0]) * np.r_[gaps, step])]
        edges = start + step * np.arange(blocks + 1)
        means = np.diff(np.interp(edges, np.r_[record.time, record.time[-1] + step], area)) / step
        # Averaging and then holding smooths the input twice, where the sensor was smoothed once.
        means[1:-1] -= np.diff(means, 2) * (1 - 1 / thinning**2) / 24
        return np.asarray(means, dtype=float)

    setpoint = None if record.setpoint is None else held(record.setpoint)
    lag = (refresh.period - fine) / 2 if refresh else 0.0
    return Even(start, step, held(record.actuator), sensor, setpoint, measured, thinning, lag)


def after_rest(data: Even) -> Even:
    """With a stretch before it in which nothing moved, at a low weight: it is assumed, not measured."""
    count = len(data) // 2
    level = data.sensor[: max(1, int(np.argmax(data.actuator != 0)))][:20].mean()
    return replace(
        data,
        start=data.start - count * data.step,
        actuator=np.r_[np.zeros(count), data.actuator],
        sensor=np.r_[np.full(count, level), data.sensor],
        measured=np.r_[np.full(count, 0.2), data.measured],
    )


def dithered(data: Even) -> Even:
    """Without any noise, as from a simulation, the fit would chase rounding errors with ever more poles."""
    dither = _LEAST_NOISE * np.std(data.sensor) * np.random.default_rng(0).standard_normal(len(data))
    return replace(data, sensor=data.sensor + dither)
