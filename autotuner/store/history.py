"""The history: runs, the outbox and the replies to commands. Every call blocks."""

import json
import os
import sqlite3
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any, NamedTuple, Self

from autotuner.core.control.pid import Pid
from autotuner.core.control.record import Sample
from autotuner.core.errors import UsageError
from autotuner.core.results.events import Found
from autotuner.core.results.result import Failure, Result
from autotuner.core.rigfile.secrets import without_secrets
from autotuner.core.system.folder import state_dir
from autotuner.store.database import Database
from autotuner.store.run import StoredRun

KEEP_VARIABLE = "AUTOTUNER_KEEP_RUNS"
REPLIES_KEPT = 200
"""For each rig."""
_FILE = "history.sqlite"
_RUNS_KEPT = 1000
_UNFINISHED = "(result IS NULL OR found IS NOT NULL)"
_FAILED_TRIALS = """SELECT result FROM runs WHERE CASE WHEN json_valid(result)
    THEN json_type(result, '$.failed_gains') = 'object' OR json_extract(result, '$.verified.meets_spec') = 0 END"""


class Letter(NamedTuple):
    """A result in the outbox."""

    number: int
    topic: str
    payload: str


class History:
    """The history in the state folder. Any call may raise `StoreError`."""

    def __init__(self) -> None:
        self._database = Database(state_dir() / _FILE)
        keep = os.environ.get(KEEP_VARIABLE) or str(_RUNS_KEPT)
        if not (keep.isdecimal() and len(keep) < 10 and int(keep) > 0):
            raise UsageError("bad_call", f"${KEEP_VARIABLE} should be a count of runs from 1, not {keep!r}")
        self._keep = int(keep)

    @staticmethod
    def exists() -> bool:
        """For a reader that must not create it."""
        return os.path.lexists(state_dir() / _FILE)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._database.close()

    def runs(self, rig: str | None = None, limit: int = -1) -> list[StoredRun]:
        """The newest first."""
        return self._select("? IS NULL OR rig = ?", rig, rig, limit=limit)

    def run(self, prefix: str) -> StoredRun:
        """The run whose id starts so."""
        runs = self._select("substr(id, 1, ?) = ?", len(prefix), prefix, limit=2) if prefix else []
        if len(runs) != 1:
            problem = "more than one run starts" if runs else "no run in the history starts"
            raise UsageError("no_run", f"{problem} with {prefix!r}: `autotuner history` lists them")
        return runs[0]

    def latest(self, rig: str | None = None, *, with_gains: bool = False) -> StoredRun:
        """The newest run with a result."""
        wanted = "has_gains" if with_gains else "result IS NOT NULL"
        for run in self._select(f"{wanted} AND (? IS NULL OR rig = ?)", rig, rig, limit=1):
            return run
        which = (f" of {rig}" if rig else "") + (" that gave gains" if with_gains else "")
        raise UsageError("no_run", f"the history has no run{which}: tune first")

    def latest_gains(self, rig: str) -> Pid | None:
        """Those of `latest`, at a cost that suits polling."""
        query = """SELECT json_extract(result, '$.controller') FROM runs
            WHERE rig = ? AND has_gains = 1 ORDER BY number DESC LIMIT 1"""
        with self._database.transaction() as database:
            row = database.execute(query, (rig,)).fetchone()
            return Pid(**json.loads(row[0])) if row else None

    def actuators_with_unfinished_runs(self) -> list[str]:
        query = f"SELECT DISTINCT actuator FROM runs WHERE {_UNFINISHED} AND actuator IS NOT NULL"
        return [row[0] for row in self._read(query)]

    def unfinished(self, actuators: Sequence[str], ids: Sequence[str]) -> list[StoredRun]:
        """Their runs that have no result or were not handed back, alive or not, and the runs with these ids."""
        runs = [run for name in actuators for run in self._select(f"actuator = ? AND {_UNFINISHED}", name)]
        return runs + [run for run_id in ids for run in self._select("id = ?", run_id)]

    def samples(self, run_id: str) -> list[Sample]:
        rows = self._read("SELECT batch FROM samples WHERE run = ? ORDER BY rowid", run_id)
        return [Sample(*values) for row in rows for values in json.loads(row["batch"])]

    def begin(self, run: StoredRun) -> None:
        with self._database.transaction(write=True) as database:
            _insert(database, run)

    def append(self, batches: Mapping[str, Sequence[Sample]]) -> None:
        """Adds samples to several runs' traces, at the cost of one commit."""
        with self._database.transaction(write=True) as database:
            for run_id, samples in batches.items():
                batch = json.dumps([(s.time, s.actuator, s.sensor, s.setpoint, s.stage) for s in samples])
                database.execute("INSERT INTO samples SELECT id, ? FROM runs WHERE id = ?", (batch, run_id))

    def finish(self, run: StoredRun) -> None:
        """Stores the run's result and puts it in the outbox: both or neither."""
        assert run.result
        payload = run.result.model_dump_json()
        with self._database.transaction(write=True) as database:
            _insert(database, run)
            database.execute(
                "UPDATE runs SET result = ?, has_gains = ?, found = NULL WHERE id = ?",
                (payload, run.result.controller is not None, run.id),
            )
            if run.topic:
                database.execute("INSERT INTO outbox (topic, payload) VALUES (?, ?)", (run.topic, payload))
            database.execute(
                f"""DELETE FROM runs WHERE NOT {_UNFINISHED}
                AND number NOT IN (SELECT number FROM runs ORDER BY number DESC LIMIT ?)
                AND number NOT IN (SELECT max(number) FROM runs WHERE has_gains GROUP BY rig)""",
                (self._keep,),
            )

    def add(self, result: Result, settings: dict[str, Any], samples: Sequence[Sample] = ()) -> None:
        """Stores a result that was made without a device."""
        self.finish(StoredRun(result.id, result.rig, result.started, settings, result=result))
        self.append({result.id: samples})

    def revise(self, result: Result) -> None:
        self._write("UPDATE runs SET result = ? WHERE id = ?", result.model_dump_json(), result.id)

    def post(self, topic: str, payload: str) -> None:
        self._write("INSERT INTO outbox (topic, payload) VALUES (?, ?)", topic, payload)

    def letters(self, prefix: str) -> list[Letter]:
        """What waits for topics that start so, the oldest first."""
        query = "SELECT * FROM outbox WHERE substr(topic, 1, ?) = ? ORDER BY number"
        return [Letter(*row) for row in self._read(query, len(prefix), prefix)]

    def delivered(self, number: int) -> None:
        self._write("DELETE FROM outbox WHERE number = ?", number)

    def last_result(self, topic: str) -> str | None:
        query = "SELECT result FROM runs WHERE topic = ? AND result IS NOT NULL ORDER BY number DESC LIMIT 1"
        return next((str(row["result"]) for row in self._read(query, topic)), None)

    def trip(self, rig: str) -> Failure | None:
        """One that the first release latched."""
        with self._database.transaction() as database:
            row = database.execute("SELECT cause FROM trips WHERE rig = ?", (rig,)).fetchone()
            return Failure.model_validate_json(row["cause"]) if row else None

    def reset(self, rig: str) -> None:
        self._write("DELETE FROM trips WHERE rig = ?", rig)

    def replies(self, topic: str) -> list[str]:
        return [
            row[0] for row in self._read("SELECT reply FROM replies WHERE topic = ? ORDER BY number", topic)
        ]

    def remember(self, topic: str, reply: str) -> None:
        with self._database.transaction(write=True) as database:
            database.execute("INSERT INTO replies (topic, reply) VALUES (?, ?)", (topic, reply))
            database.execute(
                """DELETE FROM replies WHERE number IN
                (SELECT number FROM replies WHERE topic = ? ORDER BY number DESC LIMIT -1 OFFSET ?)""",
                (topic, REPLIES_KEPT),
            )

    def _select(self, condition: str, *values: object, limit: int = -1) -> list[StoredRun]:
        """Each with the verdict that all trials of its gains leave."""
        query = f"SELECT * FROM runs WHERE {condition} ORDER BY number DESC LIMIT ?"
        with self._database.transaction() as database:
            runs = [_stored(row) for row in database.execute(query, (*values, limit)).fetchall()]
            if not any(run.result and run.result.controller for run in runs):
                return runs
            failed = [Result.model_validate_json(row[0]) for row in database.execute(_FAILED_TRIALS)]
        return [replace(run, result=run.result and run.result.after(failed)) for run in runs]

    def _read(self, query: str, *values: object) -> list[sqlite3.Row]:
        with self._database.transaction() as database:
            return database.execute(query, values).fetchall()

    def _write(self, statement: str, *values: object) -> None:
        with self._database.transaction(write=True) as database:
            database.execute(statement, values)


def _insert(database: sqlite3.Connection, run: StoredRun) -> None:
    database.execute(
        "INSERT OR IGNORE INTO runs (id, rig, started, actuator, topic, settings) VALUES (?, ?, ?, ?, ?, ?)",
        (
            run.id,
            run.rig,
            run.started.isoformat(),
            run.actuator,
            run.topic,
            json.dumps(without_secrets(run.settings)),
        ),
    )


def _stored(row: sqlite3.Row) -> StoredRun:
    return StoredRun(
        row["id"],
        row["rig"],
        datetime.fromisoformat(row["started"]),
        without_secrets(json.loads(row["settings"])),
        row["actuator"],
        row["topic"],
        Found(**json.loads(row["found"])) if row["found"] else None,
        Result.model_validate_json(row["result"]) if row["result"] else None,
    )
