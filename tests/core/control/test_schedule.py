import pytest

from autotuner import Pid, RunningPid
from autotuner.core.control.schedule import ScheduleRow, scheduled

ROWS = (ScheduleRow(30, Pid(6, 2, 1, b=1.0)), ScheduleRow(10, Pid(2, 2, 2, b=0.0)))


def test_a_schedule_is_linear_in_the_parallel_gains_and_level_beyond_its_ends():
    pid = scheduled(ROWS, 20)
    assert (pid.kp, pid.ki, pid.kp * pid.td, pid.b, pid.n) == pytest.approx((4, 2, 5, 0.5, 10))
    assert (scheduled(ROWS, -5), scheduled(ROWS, 99)) == (ROWS[1].controller, ROWS[0].controller)


def test_a_filter_that_does_not_follow_td_keeps_its_time():
    rows = (ScheduleRow(0, Pid(1, 1, 2, n=4)), ScheduleRow(1, Pid(3, 1, 4, n=8)))
    assert scheduled(rows, 0.3).filter_time == pytest.approx(0.5)


@pytest.mark.parametrize("anti_windup", ["conditional", "clamp", "none"])
@pytest.mark.parametrize(("start", "end"), [(10, 30), (25, 12), (20, 20.001)])
def test_a_change_of_setpoint_is_answered_as_by_the_new_gains_at_rest(start, end, anti_windup):
    """So the change of gains adds no bump of its own."""
    rest = {"actuator": 40, "sensor": start, "setpoint": start, "anti_windup": anti_windup}
    running, fixed = RunningPid(ROWS, 0.1, **rest), RunningPid(scheduled(ROWS, end), 0.1, **rest)
    assert running.update(start, start, 0, 500) == pytest.approx(40)
    for sensor in (start, start + 0.5, end):
        assert running.update(end, sensor, 0, 500) == pytest.approx(fixed.update(end, sensor, 0, 500))


def test_retuning_ends_a_schedule():
    running = RunningPid(ROWS, 0.1, actuator=40, sensor=10, setpoint=10)
    running.retune(Pid(1, 5))
    running.update(30, 10)
    assert running.pid == Pid(1, 5)


def test_an_empty_schedule_is_named():
    with pytest.raises(ValueError, match="at least one row"):
        RunningPid([], 0.1, actuator=0, sensor=0, setpoint=0)
