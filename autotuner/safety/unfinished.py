"""The runs on a rig that never ended, or ended without handing it back, under whichever spelling of its address."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

from pydantic import ValidationError

from autotuner.core.device.address import same_actuator
from autotuner.core.device.driver import Driver
from autotuner.core.device.plugins import create_driver
from autotuner.core.results.events import Found
from autotuner.core.rigfile.rig import Rig
from autotuner.runtime.threads import in_thread
from autotuner.safety.hold import Band, Hold
from autotuner.safety.hold_file import StoredHold, stored_holds
from autotuner.safety.lock import actuator_of, is_alive
from autotuner.store.archive import Archive
from autotuner.store.database import StoreError
from autotuner.store.history import History
from autotuner.store.run import StoredRun


@dataclass(frozen=True)
class Unfinished:
    """At least one of its records is there."""

    id: str
    entry: StoredHold | None
    """What it may still hold."""
    run: StoredRun | None


@dataclass(frozen=True)
class UnfinishedRuns:
    dead: list[Unfinished]
    """The oldest first."""
    live: list[Unfinished]
    history_error: StoreError | None
    """Without the history, a run of the first release cannot be found."""


async def holds_of(driver: Driver, rig: Rig) -> list[StoredHold]:
    """Raises `UnreadableState`."""
    actuator = actuator_of(driver, rig)

    def look() -> list[StoredHold]:
        entries = [entry for entry in stored_holds(actuator) if entry.channel == driver.actuator_channel]
        return [entry for entry in entries if same_actuator(entry.actuator, actuator)]

    return await in_thread(look)


async def unfinished(driver: Driver, rig: Rig, archive: Archive | None) -> UnfinishedRuns:
    """It writes nothing. Raises `UnreadableState`."""
    runs, error = await _all(driver, rig, archive)
    dead = {each.id for each in runs if not is_alive(each.id)}
    if dead:  # read again, since a run may have ended properly between the look and the test
        runs, error = await _all(driver, rig, archive)
    return UnfinishedRuns(
        [each for each in runs if each.id in dead], [each for each in runs if each.id not in dead], error
    )


async def _all(
    driver: Driver, rig: Rig, archive: Archive | None
) -> tuple[list[Unfinished], StoreError | None]:
    entries = {entry.run: entry for entry in await holds_of(driver, rig) if entry.parked is None}
    runs: dict[str, StoredRun] = {}
    error = None
    try:
        if archive:
            runs = await _from_the_history(archive, actuator_of(driver, rig), entries)
    except StoreError as unreadable:
        error = unreadable
    for run in list(runs.values()):
        if run.found and (entry := _of_the_first_release(run, run.found, rig)):
            if entry.channel == driver.actuator_channel:
                entries[run.id] = entry
            else:
                del runs[run.id]
    return [
        Unfinished(each, entries.get(each), runs.get(each)) for each in dict.fromkeys([*runs, *entries])
    ], error


async def _from_the_history(archive: Archive, actuator: str, held: Iterable[str]) -> dict[str, StoredRun]:
    names = await archive.call(History.actuators_with_unfinished_runs)
    spellings = await in_thread(lambda: [name for name in names if same_actuator(name, actuator)])
    runs = await archive.call(partial(History.unfinished, actuators=spellings, ids=list(held)))
    newest = [archive.unsaved.get(run.id, run) for run in reversed(runs)]
    return {run.id: run for run in newest if run.found or not run.result or run.id in held}


def _of_the_first_release(run: StoredRun, found: Found, rig: Rig) -> StoredHold:
    """That kept only the device as found, in the history. The bands follow from the rig file of the run."""
    try:
        rig = Rig.model_validate(run.settings)
    except ValidationError:  # a plug-in's keys are not all kept, so the present file must stand in
        rig = rig.model_copy(update={"tuning": run.section("tuning", type(rig.tuning))})
    actuator, setpoint = rig.actuator, None
    centre = found.actuator if actuator.operating_point is None else actuator.operating_point
    if rig.tuning.experiment == "closed-loop" and found.setpoint is not None and not found.manual:
        reach = min(found.setpoint - rig.sensor.min, rig.sensor.max - found.setpoint) / 2
        centre, setpoint = found.actuator, Band(found.setpoint - reach, found.setpoint + reach)
    band = None
    if centre is not None and not (setpoint and found.manual is None):
        way = () if found.actuator is None else (found.actuator,)
        band = Band.spanning(centre - actuator.usual_move, centre + actuator.usual_move, *way)
    return StoredHold(
        run=run.id,
        rig=rig.name,
        started=run.started,
        actuator=run.actuator or "",
        channel=create_driver(rig.driver).actuator_channel,
        latches=bool(run.topic),
        hold=Hold(found, mode=found.manual is False, actuator=band, setpoint=setpoint),
    )
