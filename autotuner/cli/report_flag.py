"""`--report FILE`, for every command that gives a result."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from autotuner.core.control.record import Record
from autotuner.core.errors import UsageError
from autotuner.core.results.result import Result
from autotuner.report.shown import Shown
from autotuner.report.wording import verdict

ReportFlag = Annotated[Path | None, typer.Option("--report", metavar="FILE", help="Write an HTML report.")]


def check_report(path: Path | None, *others: str | Path | None) -> None:
    """Refuses before the work, not after it. `others` are the command's other files."""
    if path is None:
        return
    if any(other and Path(other).resolve() == path.resolve() for other in others):
        raise UsageError("bad_call", f"--report: {path} is one of this command's other files")
    if (
        path.is_dir()
        or not path.parent.is_dir()
        or not os.access(path if path.exists() else path.parent, os.W_OK)
    ):
        raise UsageError("bad_call", f"{path}: cannot write the report there")


def write_report(
    path: Path | None, result: Result, settings: Mapping[str, Any], samples: Shown | Record | None
) -> str | None:
    """Says why the report was not written, if it was not: the result must not be lost over it."""
    if path is None:
        return None
    from autotuner.report.page import page

    record = samples.log.record() if isinstance(samples, Shown) else samples
    fitted = (samples.since, samples.until) if isinstance(samples, Shown) else (0.0, math.inf)
    try:
        path.write_text(
            page(result, verdict(result), settings, record or None, fitted),
            encoding="utf-8",
            errors="replace",
        )
    except OSError as error:
        return f"the report was not written to {path}: {error.strerror}"
    return None
