"""What passes between the process that has the rigs and the page's, pickled over their two pipes.

The page's process gets a `Setup`, and answers with its port or with why it has none. From then on it gets lists of
`Told`, an empty one as a heartbeat, and sends each `Order`.
"""

import pickle
from dataclasses import dataclass
from typing import IO, NamedTuple

from autotuner.core.control.record import Sample
from autotuner.core.results.events import Interim
from autotuner.core.results.result import Result
from autotuner.core.rigfile.goal import Goal
from autotuner.mqtt.messages import Reply, State
from autotuner.web.site import Site

HEARTBEAT = 1.0
"""Seconds between signs of life, on the pipe and to a browser."""


@dataclass(frozen=True)
class Card:
    """What the page may know of a rig: nothing of its driver."""

    goal: Goal
    sensor_limits: tuple[float, float]
    level: float | None
    may_apply: bool


class Setup(NamedTuple):
    site: Site
    cards: dict[str, Card | None]
    """None for a rig whose file is wrong."""


class Order(NamedTuple):
    """A command, in the bytes that MQTT would carry."""

    ticket: bytes
    rig: str
    payload: bytes


class Answer(NamedTuple):
    ticket: bytes
    reply: Reply


News = State | Sample | Interim | Result | str
"""Text is a warning."""
Told = tuple[str, News] | Answer


def send(pipe: IO[bytes], value: Setup | int | str | list[Told] | Order) -> None:
    pipe.write(pickle.dumps(value))
    pipe.flush()
