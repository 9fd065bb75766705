"""The board as plain data, worded as the command line words it, and each browser's place in it."""

from typing import Any

from autotuner.core.control.record import Sample
from autotuner.core.results.result import Result
from autotuner.report import wording
from autotuner.store.run import StoredRun
from autotuner.web.board import Board, RigBoard
from autotuner.web.wire import Card

View = dict[str, Any]
_AT_REST = ("idle", "tripped", "invalid")


class Viewer:
    """One browser, which looks at one rig. A slow one gets fewer updates, and nothing piles up for it."""

    def __init__(self, board: Board, name: str | None) -> None:
        served = (name for name, rig in board.rigs.items() if rig.card)
        self._board, self._name = board, name if name and name in board.rigs else next(served)
        self._sent: View = {}
        self._trace: list[Sample] | None = None
        self._count = 0

    async def update(self) -> View:
        """The parts that have changed since the last call."""
        board, rig = self._board, self._board.rigs[self._name]
        parts = {
            "curves": await rig.curves() if rig.card else {},
            "tuner": "ended" if board.ended.is_set() else "silent" if board.silent else "there",
            "rigs": [
                {"name": name, "state": each.state.state, "running": each.state.state not in _AT_REST}
                for name, each in board.rigs.items()
            ],
            "rig": {"name": self._name, "card": rig.card and _card(rig.card)},
            "now": _now(rig),
            "notes": _notes(rig),
            "result": rig.result and rig.card and _result(rig.result, rig.card),
        }
        changed: View = {key: part for key, part in parts.items() if self._sent.get(key, ...) != part}
        self._sent = parts
        shown = rig.trace.shown
        start = self._count if shown is self._trace else 0
        if shown is not self._trace or start < len(shown):
            rows = [(each.time, each.sensor, each.setpoint, each.actuator) for each in shown[start:]]
            changed["trace"] = {"start": start, "rows": rows}
        self._trace, self._count = shown, len(shown)
        return changed


def past_run(run: StoredRun) -> View:
    return {
        "id": run.id,
        "started": run.started,
        "gist": wording.gist(run.result),
        "mood": run.result and wording.mood(run.result),
    }


def _card(card: Card) -> View:
    goal = card.goal
    return {
        "sensor": {"unit": goal.sensor_unit, "limits": card.sensor_limits, "level": card.level},
        "actuator": {"unit": goal.actuator_unit, "limits": goal.actuator_limits},
        "overshoot": goal.spec.overshoot,
        "settlingTime": goal.spec.settling_time,
        "mayApply": card.may_apply,
    }


def _now(rig: RigBoard) -> View:
    state, sample = rig.state, rig.trace.latest
    times = [
        *([f"{wording.duration(state.elapsed)} so far"] if state.elapsed else []),
        *([f"about {wording.duration(state.remaining)} left"] if state.remaining else []),
    ]
    running = state.state not in _AT_REST
    return {
        "state": state.state,
        "running": running,
        "progress": state.progress,
        "times": ", ".join(times),
        "error": state.error and state.error.message,
        "gains": state.gains and wording.gains(state.gains),
        # The plant is read only during a run, and an old reading must not pass for the present one.
        "sensor": sample.sensor if sample and state.elapsed else None,
        "actuator": sample.actuator if sample and state.elapsed else None,
    }


def _notes(rig: RigBoard) -> View:
    known, warnings = rig.result or rig.known, rig.result.other_warnings if rig.result else []
    return {
        "findings": known.findings if known else (),
        "warnings": list(dict.fromkeys([*warnings, *rig.warnings])),
    }


def _result(result: Result, card: Card) -> View:
    return {
        "id": result.id,
        "verdict": wording.verdict(result),
        "mood": wording.mood(result),
        "rows": list(wording.gain_rows(result, card.goal.actuator_unit, card.goal.sensor_unit)),
    }
