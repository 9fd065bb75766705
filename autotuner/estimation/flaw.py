"""What a record shows to be wrong with a rig, before it is put into words."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Flaw:
    code: str
    size: float
    """In the rig's units."""
    detail: float = 0.0
    """A second figure for its message: a count, a period, a time or a percentage."""
