"""Live progress on standard error: one line redrawn on a terminal, a line for each stage elsewhere."""

import sys
import time
from contextlib import suppress

from autotuner.cli import output, unblocked
from autotuner.core.control.record import Sample
from autotuner.core.results.events import Observer, Progress
from autotuner.report.wording import duration

_REDRAW = 0.2  # seconds
_BAR = 16


class ProgressLine(Observer):
    """Use it within `unblocked_stderr` wherever a plant is being sampled."""

    def __init__(self, name: str, actuator_unit: str = "", sensor_unit: str = "") -> None:
        self._name, self._units = name, (actuator_unit, sensor_unit)
        self._live = bool(sys.stderr and sys.stderr.isatty())
        self._sample: Sample | None = None
        self._stage = ""
        self._drawn_at = 0.0
        self._width = 0

    def sampled(self, sample: Sample) -> None:
        self._sample = sample

    def progressed(self, progress: Progress) -> None:
        changed, self._stage = progress.stage != self._stage, progress.stage
        left = "" if progress.remaining is None else f", about {duration(progress.remaining)} left"
        text = f"{self._name}: {progress.stage}{left}"
        if not self._live:
            if changed:
                output.note(text)
        elif changed or time.monotonic() - self._drawn_at > _REDRAW:
            self._drawn_at = time.monotonic()
            self._draw(f"{_bar(progress)} {text}{self._values()}")

    def warned(self, message: str) -> None:
        self.close()
        output.warn(message)

    def close(self) -> None:
        if self._width:
            self._draw("")

    def _values(self) -> str:
        if not self._sample:
            return ""
        actuator = f"{self._sample.actuator:.4g} {self._units[0]}".strip()
        return f" | actuator {actuator}, sensor {self._sample.sensor:.5g} {self._units[1]}".rstrip()

    def _draw(self, text: str) -> None:
        columns = unblocked.columns()
        line = output.printable(text).replace("\n", " ")[: columns - 1]
        with suppress(OSError):
            sys.stderr.write(f"\r{line.ljust(min(self._width, columns - 1))}\r")
            sys.stderr.flush()
        self._width = len(line)


def _bar(progress: Progress) -> str:
    total = 0.0 if progress.remaining is None else progress.elapsed + progress.remaining
    filled = round(_BAR * progress.elapsed / total) if total else 0
    return f"[{'#' * filled}{'.' * (_BAR - filled)}]"
