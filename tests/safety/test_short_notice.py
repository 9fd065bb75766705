"""What Windows asks of a run, with its notices given by hand. `make wine` has them come from outside."""

import threading
from contextlib import contextmanager

import pytest

from tests.peers.panel import SAFE, Panel, Site


@pytest.mark.parametrize(("max_rate", "code"), [(None, "aborted"), (5, "interrupted")])
def test_with_no_time_for_the_way_home_the_actuator_goes_to_safe(monkeypatch, max_rate, code):
    with Site(panel := Panel(), actuator={"max_rate": max_rate}) as site:
        site.start()
        site.until_excited()
        site.job.abort.set()
        monkeypatch.setattr("autotuner.safety.sampler.pressed_for_time", lambda: True)
        assert (site.finish().error.code, panel.manual) == (code, False)
        assert panel.written()[-1] == (SAFE if max_rate else site.told.events[0].actuator)


def test_sleep_waits_until_the_plant_is_back_and_the_next_run_is_not_stopped(monkeypatch):
    listeners, manual_at_sleep = [], []

    @contextmanager
    def awake(before_sleep):
        listeners.append(before_sleep)
        yield
        listeners.remove(before_sleep)

    def sleep():
        listeners[0]()
        manual_at_sleep.append(panel.manual)

    monkeypatch.setattr("autotuner.core.system.power.awake", awake)
    with Site(panel := Panel()) as site:
        site.start()
        site.until_excited()
        (system := threading.Thread(target=sleep)).start()
        site.until(lambda: system.join(0.05) or site.job.abort.is_set())
        assert (site.finish().outcome, listeners) == ("aborted", [])
        system.join()
        assert (manual_at_sleep, "going to sleep" in site.told.warnings[-1]) == ([False], True)
        assert site.tune().outcome == "done"


def test_a_clock_that_is_too_coarse_for_the_sampling_is_refused_before_any_write(monkeypatch):
    monkeypatch.setattr("autotuner.safety.preconditions.clock_tick", lambda: 0.03)
    with Site(panel := Panel()) as site:
        assert ("ticks every 0.03 s" in site.tune().error.message, panel.log) == (True, [])
