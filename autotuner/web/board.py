"""What the page knows of the rigs, and its commands that wait for a reply."""

import asyncio
import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from autotuner.core.control.record import Sample
from autotuner.core.results.events import Interim
from autotuner.core.results.result import Result
from autotuner.mqtt.messages import STARTING, Reply, State
from autotuner.web import curves
from autotuner.web.trace import Trace
from autotuner.web.wire import HEARTBEAT, Answer, Card, News, Order, Told

_MOST_WARNINGS = 50
_SILENT = 5 * HEARTBEAT


class RigBoard:
    """One rig's present run, or its last."""

    def __init__(self, card: Card | None) -> None:
        self.card, self.state = card, State(state="loading")
        self._curves: tuple[Interim | Result | None, asyncio.Task[dict[str, Any]]] | None = None
        self._clear()

    async def curves(self) -> dict[str, Any]:
        """Of what is known. They are computed once for all browsers, and only if there is one."""
        assert self.card
        if not self._curves or self._curves[0] is not self.known:
            self._curves = (
                self.known,
                asyncio.create_task(asyncio.to_thread(curves.of, self.known, self.card.goal)),
            )
        return await asyncio.shield(self._curves[1])

    def _clear(self) -> None:
        self.trace = Trace()
        self.warnings: deque[str] = deque(maxlen=_MOST_WARNINGS)
        self.known: Interim | Result | None = None
        self.result: Result | None = None

    def hear(self, news: News) -> None:
        match news:
            case Sample():
                self.trace.add(news)
            case State():
                if news.state == STARTING:
                    self._clear()
                self.state = news
            case Interim():
                self.known = news
            case Result():
                self.trace.close_group()
                self.result, self.known = news, news if news.model or news.point else None
            case str():
                self.warnings.append(news)


class Board:
    def __init__(self, cards: Mapping[str, Card | None], pass_on: Callable[[Order], None]) -> None:
        self.rigs = {name: RigBoard(card) for name, card in sorted(cards.items())}
        self.ended = asyncio.Event()
        self._pass_on, self._heard_at = pass_on, time.monotonic()
        self._replies: dict[bytes, asyncio.Future[Reply]] = {}

    @property
    def silent(self) -> bool:
        """Whether the tuner has stalled, so that what is shown may be old."""
        return time.monotonic() - self._heard_at > _SILENT

    def hear(self, batch: Iterable[Told]) -> None:
        self._heard_at = time.monotonic()
        for told in batch:
            if not isinstance(told, Answer):
                self.rigs[told[0]].hear(told[1])
            elif (waiting := self._replies.get(told.ticket)) and not waiting.done():
                waiting.set_result(told.reply)

    async def order(self, rig: str, payload: bytes) -> Reply:
        ticket = os.urandom(8)  # an answer that was meant for an earlier process must match none
        self._replies[ticket] = asyncio.get_running_loop().create_future()
        try:
            self._pass_on(Order(ticket, rig, payload))
            return await self._replies[ticket]
        finally:
            del self._replies[ticket]
