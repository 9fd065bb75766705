"""A past run's report. Drawing takes seconds, so a worker does it and Abort stays quick."""

from collections.abc import Collection

from autotuner.core.errors import UsageError
from autotuner.report.shown import Shown
from autotuner.report.wording import verdict
from autotuner.store.history import History


def report_of(run_id: str, rigs: Collection[str]) -> bytes:
    """Only of these rigs: the history may hold others', which the page was not asked to show."""
    from autotuner.report.page import page  # with matplotlib, which only the worker needs

    with History() as history:
        run = history.run(run_id)
        if run.id != run_id or run.rig not in rigs or not run.result:
            raise UsageError("no_run", "no rig on this page has a finished run with that id")
        samples = Shown(history.samples(run.id))
    record, fitted = samples.log.record() or None, (samples.since, samples.until)
    return page(run.result, verdict(run.result), run.settings, record, fitted).encode(errors="replace")
