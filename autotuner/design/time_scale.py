"""A settling time of the plant's own order, where the spec names none."""

_SETTLING_PER_LAG = 6  # a robust loop settles in about six apparent dead times
_LEAST_SETTLING = 40  # samples: keeps ωc well below the tenth of the sampling rate that a rig allows


def settling_time_for(lag: float, sample_time: float) -> float:
    return max(_LEAST_SETTLING * sample_time, _SETTLING_PER_LAG * lag)
