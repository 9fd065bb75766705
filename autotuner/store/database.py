"""The SQLite file and its schema."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from autotuner.core.errors import AutotunerError

SCHEMA_VERSION = 1
_SCHEMA = (
    # `found` and `trips` are only read: the first release kept a run's hold and a daemon's latch there.
    """CREATE TABLE runs (
        number INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT NOT NULL UNIQUE, rig TEXT, started TEXT NOT NULL,
        actuator TEXT, topic TEXT, found TEXT, has_gains INTEGER NOT NULL DEFAULT 0,
        settings TEXT NOT NULL, result TEXT)""",
    "CREATE INDEX runs_by_rig ON runs (rig, has_gains)",
    "CREATE INDEX runs_by_topic ON runs (topic)",
    "CREATE INDEX unfinished_runs ON runs (actuator) WHERE result IS NULL OR found IS NOT NULL",
    "CREATE TABLE samples (run TEXT NOT NULL REFERENCES runs (id) ON DELETE CASCADE, batch TEXT NOT NULL)",
    "CREATE INDEX samples_by_run ON samples (run)",
    "CREATE TABLE outbox (number INTEGER PRIMARY KEY AUTOINCREMENT, topic TEXT NOT NULL, payload TEXT NOT NULL)",
    "CREATE TABLE trips (rig TEXT PRIMARY KEY, cause TEXT NOT NULL)",
    "CREATE TABLE replies (number INTEGER PRIMARY KEY, topic TEXT NOT NULL, reply TEXT NOT NULL)",
)
_LOCK_WAIT = 3.0  # seconds: many commits of other processes
_LOCK_WAIT_AGAIN = 0.05  # once that was in vain: whoever keeps the file open must not hold up every call


class StoreError(AutotunerError):
    """The history cannot be read or written."""


class Database:
    """Opens on first use, and again after a failure. For one thread.

    It keeps SQLite's rollback journal: a write-ahead log needs free space even to be read, and does
    not work on a network share.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._connection: sqlite3.Connection | None = None
        self._wait = _LOCK_WAIT

    def close(self) -> None:
        if self._connection:
            self._connection.close()
        self._connection = None

    @contextmanager
    def transaction(self, *, write: bool = False) -> Iterator[sqlite3.Connection]:
        try:
            connection = self._connection or self._open()
            with connection:
                connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                yield connection
            if write and self._wait != _LOCK_WAIT:
                self._wait = _LOCK_WAIT
                self.close()
        except (
            sqlite3.Error,
            OSError,
            StoreError,
            ValueError,
            TypeError,
        ) as error:  # the last two: a damaged row
            self.close()
            if getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_BUSY:
                self._wait = _LOCK_WAIT_AGAIN
            raise StoreError("history_failed", f"{self.path}: {error}") from error

    def _open(self) -> sqlite3.Connection:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        connection = self._connection = sqlite3.connect(self.path, timeout=self._wait, isolation_level=None)
        connection.row_factory = sqlite3.Row
        connection.execute("PRAGMA foreign_keys = ON")
        connection.execute("PRAGMA synchronous = EXTRA")  # with less, a power cut can bring the journal back
        connection.execute("PRAGMA fullfsync = ON")  # on macOS, through the drive's cache
        if _version(connection) == 0:
            with connection:
                connection.execute("BEGIN IMMEDIATE")
                if _version(connection) == 0:  # still, now that no other process can be creating it
                    for statement in (*_SCHEMA, f"PRAGMA user_version = {SCHEMA_VERSION}"):
                        connection.execute(statement)
        if (version := _version(connection)) != SCHEMA_VERSION:
            raise StoreError(
                "history_failed", f"schema {version} is from a newer autotuner: upgrade this one"
            )
        return connection


def _version(connection: sqlite3.Connection) -> int:
    return int(connection.execute("PRAGMA user_version").fetchone()[0])
