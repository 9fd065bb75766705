"""What one run is to do, and with what."""

import asyncio
from dataclasses import dataclass, field

from autotuner.core.device.driver import Driver
from autotuner.core.results.events import Observer
from autotuner.core.results.result import Result, new_id
from autotuner.core.rigfile.assembly import driver_of
from autotuner.core.rigfile.rig import Rig
from autotuner.runtime.workers import Workers
from autotuner.safety.lock import Lock, locked
from autotuner.store.archive import Archive


@dataclass
class Job:
    rig: Rig
    verify: bool = False
    apply: bool = False
    force: bool = False
    earlier: Result | None = None
    """Gains to try, in place of an experiment."""
    observer: Observer = field(default_factory=Observer)
    abort: asyncio.Event = field(default_factory=asyncio.Event)
    workers: Workers | None = None
    """By default the run has its own."""
    archive: Archive | None = None
    """None keeps the run out of the history."""
    topic: str | None = None
    """For a run whose result goes into the outbox."""
    latches: bool = False
    """Whether a trip is latched, as in a daemon."""
    id: str = field(default_factory=new_id)
    driver: Driver = field(init=False)
    lock: Lock = field(init=False)

    def __post_init__(self) -> None:
        self.rig.check_tunable()
        self.driver = driver_of(self.rig)
        self.lock = locked(self.driver, self.rig)
