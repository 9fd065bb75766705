import tracemalloc

import numpy as np

from autotuner.core.control.record import Sample
from autotuner.core.control.sample_log import SampleLog


def test_a_long_run_takes_a_few_numbers_for_each_sample_and_its_record_takes_none():
    tracemalloc.start()
    try:
        log = SampleLog()
        for number in range(30_000):
            log.append(Sample(0.1 * number, 1.0, 2.0 * number), felt=number)
        held = tracemalloc.get_traced_memory()[0]
        record = log.record()
        assert tracemalloc.get_traced_memory()[0] - held < 2000
    finally:
        tracemalloc.stop()
    assert held < 64 * 30_000
    assert np.array_equal(record.actuator, np.arange(30_000))
    assert np.array_equal(record.sensor, 2 * record.actuator)


def test_a_record_has_a_set_point_only_if_the_loop_was_closed_throughout():
    log = SampleLog()
    for number, setpoint in enumerate([5.0, None, 6.0, 7.0]):
        log.append(Sample(number, 0, 0, setpoint), 0)
    assert log.record(1).setpoint is None
    assert list(log.record(2).setpoint) == [6, 7]
