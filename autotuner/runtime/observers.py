"""Several observers as one."""

from autotuner.core.control.record import Sample
from autotuner.core.results.events import Found, Interim, Observer, Progress


class Observers(Observer):
    """Tells each of its members, in order."""

    def __init__(self, *members: Observer | None) -> None:
        self._members = [member for member in members if member]

    async def taking_over(self, found: Found) -> None:
        for member in self._members:
            await member.taking_over(found)

    def sampled(self, sample: Sample) -> None:
        for member in self._members:
            member.sampled(sample)

    def progressed(self, progress: Progress) -> None:
        for member in self._members:
            member.progressed(progress)

    def estimated(self, interim: Interim) -> None:
        for member in self._members:
            member.estimated(interim)

    def warned(self, message: str) -> None:
        for member in self._members:
            member.warned(message)

    def released(self) -> None:
        for member in self._members:
            member.released()
