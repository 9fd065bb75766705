"""The first look at a record, which frees it of a poor sensor's habits: repeated values, spikes and hum."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from autotuner.core.control.record import Record
from autotuner.core.results.result import OperatingPoint
from autotuner.estimation.even import dithered, even
from autotuner.estimation.flaw import Flaw
from autotuner.estimation.outliers import find_outliers
from autotuner.estimation.refresh import slow_refresh
from autotuner.estimation.search import Search
from autotuner.estimation.shape import Shape
from autotuner.estimation.strategy import first_search


@dataclass(frozen=True, eq=False)
class Screened:
    record: Record
    """Without its outliers."""
    search: Search
    """For a linear plant and white noise."""
    flaws: tuple[Flaw, ...]


def screen(
    record: Record,
    highest: float,
    earlier: Sequence[Shape],
    centre: OperatingPoint | None = None,
) -> Screened:
    """`earlier` has shapes to start from, with time in seconds."""
    refresh = slow_refresh(record)

    def searched(record: Record) -> Search:
        data = dithered(even(record, highest, refresh))
        if centre:
            data = replace(
                data, centre=(centre.actuator - record.actuator[0], centre.sensor - record.sensor[0])
            )
        return first_search(data, [shape.scaled(data.step) for shape in earlier])

    search, flaws = searched(record), [Flaw("slow_refresh", refresh.period)] if refresh else []
    if outliers := find_outliers(record, refresh, search.problem.data, search.ranked()[0].output):
        record, search = outliers.mended, searched(outliers.mended)
        flaws.append(Flaw("outliers", outliers.size, outliers.count))
    return Screened(record, search, tuple(flaws))
