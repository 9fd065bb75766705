"""Finding the plant's time scale, where the spec names no settling time."""

import math

import numpy as np

from autotuner.core.errors import Trip
from autotuner.design.time_scale import settling_time_for
from autotuner.experiment.excitation import Exciter
from autotuner.safety.watch import Rest

_LONGEST_PROBE = 6000  # samples; a plant that is slower still is sampled far faster than its loop needs
_SHARE_OF_TIME = 1 / 4  # of tuning.max_time: the tones need the rest
_CLEAR = (
    10  # standard deviations: tested at every sample, and noise may be coloured, so far above the usual 3
)
_VISIBLE = 0.01  # of the sensor's planned range: a noiseless sensor's first stir tells only the delay
_FIRST_SHARE = 1 / 2  # of the gentle offset, since a step lasts longer than a lobe of the sine
_GROWTH_SAMPLES = 10  # the step grows as √(1 + samples/this), so a quick plant answers before it is large
_MEAN_PART = 10  # the sensor is averaged over the last tenth of the probe, which adds little lag
_INDEPENDENT_SAMPLES = 100  # of the probe for each independent value in that mean: allows for coloured noise
_PATIENCE_SAMPLES = 200  # after so many, half of the visible move will do


async def probe(exciter: Exciter, rest: Rest) -> float:
    """A settling time of the plant's own order, from how long a growing step takes to show."""
    sampler, injection, rig = exciter.sampler, exciter.injection, exciter.rig
    step, began = rig.controller.sample_time, sampler.time
    longest = _SHARE_OF_TIME * rig.tuning.max_time if rig.tuning.max_time else _LONGEST_PROBE * step
    low, high = exciter.limiter.sensor_limits
    shown = max(_CLEAR * rest.noise, _VISIBLE * (high - low))
    moved: list[float] = []
    while sampler.time - began < longest:
        growth = math.sqrt(1 + len(moved) / _GROWTH_SAMPLES)
        offset = min(injection.ceiling, injection.gentle * growth * _FIRST_SHARE)
        braking = await exciter.step(offset) < 1
        moved.append(exciter.limiter.sensor - rest.level)
        recent = np.mean(moved[-1 - len(moved) // _MEAN_PART :])
        # A weak plant never moves far, but a long enough mean still shows that it answered.
        clear = _CLEAR * rest.noise / math.sqrt(1 + len(moved) / _INDEPENDENT_SAMPLES)
        if braking or abs(recent) > max(clear, shown / (1 + len(moved) / _PATIENCE_SAMPLES)):
            return settling_time_for(sampler.time - began, step)
    raise Trip(
        "no_response",
        f"the sensor did not answer a step of {injection.ceiling:.3g} within {longest:.3g} s: check the wiring, "
        "or give spec.settling_time or a longer tuning.max_time if the plant is slower than that",
    )
