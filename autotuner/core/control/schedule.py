"""Gains that follow the set-point."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from autotuner.core.control.pid import Pid


@dataclass(frozen=True)
class ScheduleRow:
    setpoint: float
    controller: Pid


def scheduled(schedule: Sequence[ScheduleRow], setpoint: float) -> Pid:
    """Linear between rows in kp, kp/ti, kp·td and b. Beyond the ends it is the nearest row."""
    if not schedule:
        raise ValueError("a schedule needs at least one row")
    rows = sorted(schedule, key=lambda row: row.setpoint)
    pids, setpoints = [row.controller for row in rows], [row.setpoint for row in rows]
    parts = np.array([[pid.kp, pid.ki, pid.kp * pid.td, pid.b] for pid in pids])
    kp, ki, kd, b = (float(np.interp(setpoint, setpoints, part)) for part in parts.T)
    pid = replace(pids[0], kp=kp, ti=kp / ki if ki else 0.0, td=kd / kp, b=b)
    if len({each.n for each in pids}) == 1:
        return pid
    filter_time = max(each.filter_time for each in pids)  # n differs only where this is fixed
    return replace(pid, n=pid.td / filter_time if filter_time else 0.0)
