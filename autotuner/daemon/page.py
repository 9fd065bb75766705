"""The rigs' side of the live page. Telling it something only adds to a queue: threads wait on its process."""

import asyncio
import logging
import pickle
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Self

from autotuner.core.control.record import Sample
from autotuner.core.errors import AutotunerError, UsageError
from autotuner.core.results.events import Interim
from autotuner.core.results.result import Result
from autotuner.core.rigfile.rig import Rig
from autotuner.core.rigfile.secrets import Secrets
from autotuner.core.system.processes import Child, reap, start_module
from autotuner.daemon import intake
from autotuner.daemon.audience import Audience, Hear
from autotuner.daemon.roster import Roster
from autotuner.mqtt.link import Message
from autotuner.mqtt.messages import Reply, State
from autotuner.mqtt.topics import Topics
from autotuner.web.site import Site
from autotuner.web.wire import HEARTBEAT, Answer, Card, News, Order, Setup, Told, send

_log = logging.getLogger(__name__)
_SEND_EVERY = 0.1  # seconds
_BATCH = 200  # things told in one write, so that pickling them never holds the interpreter for long
_MOST_SAMPLES = 100_000  # waiting for a process that does not read: some 20 MB
_RESTART_AFTER = 2.0
_GOODBYE = 5.0  # seconds for the last result to reach the browsers
_LOST = (OSError, EOFError, ValueError, pickle.UnpicklingError)  # of a pipe whose process has ended


class Page:
    """Entering starts its process, which is restarted if it dies and does not outlive this one."""

    def __init__(self, site: Site, roster: Roster) -> None:
        self.site = site
        self._cards = {rig.name: _card(rig) for rig in roster.rigs}
        self._invalid = {name: cause for name, cause in roster.invalid.items() if name not in self._cards}
        self._states = {name: State(state="invalid", error=cause) for name, cause in self._invalid.items()}
        self._waiting: deque[Told] = deque(maxlen=2 * _MOST_SAMPLES)
        self._take: Callable[[Order], object] | None = None
        self._closing = threading.Event()
        self._keeper = threading.Thread(target=self._keep_running, name="autotuner-page", daemon=True)

    def __enter__(self) -> Self:
        self._start()
        self._keeper.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._keeper.join(_GOODBYE)
        self._child.kill()  # which frees a keeper that is still waiting for it
        self._keeper.join(_GOODBYE)

    def audience(self, rig: Rig) -> Audience:
        return _Feed(partial(self._tell, rig.name), Secrets.of(rig.driver))

    @contextmanager
    def commanding(self, topics: Topics, hear: Hear) -> Iterator[None]:
        """Within this, the page's commands are heard on the running event loop, as if on the rigs' topics."""
        loop = asyncio.get_running_loop()

        def take(order: Order) -> None:
            message = Message(topics.of(order.rig, "command"), order.payload, correlation=order.ticket)
            loop.call_soon_threadsafe(hear, self, message)

        self._take = take
        try:
            yield
        finally:
            self._take = None

    def answer(self, message: Message, reply: Reply) -> None:
        assert message.correlation
        self._waiting.append(Answer(message.correlation, reply))

    async def was_retained(self, message: Message) -> bool:
        return False

    def _tell(self, rig: str, news: News) -> None:
        if isinstance(news, State):
            self._states[rig] = news
        if len(self._waiting) < _MOST_SAMPLES or not isinstance(news, Sample):
            self._waiting.append((rig, news))

    def _start(self) -> None:
        child = self._child = start_module("autotuner.web.process")
        assert child.stdin
        assert child.stdout
        try:
            send(child.stdin, Setup(self.site, dict.fromkeys(self._invalid) | self._cards))
            port = pickle.load(child.stdout)
        except _LOST:
            reap(child)
            raise AutotunerError("internal_error", "the live page did not start") from None
        if isinstance(port, str):
            reap(child)
            raise UsageError("bad_call", port)
        self.site = replace(self.site, port=port)
        threading.Thread(
            target=self._listen, args=[child], name="autotuner-page-commands", daemon=True
        ).start()

    def _keep_running(self) -> None:
        while True:
            with suppress(*_LOST):
                self._feed(self._child)
            reap(self._child)
            if self._closing.wait(_RESTART_AFTER):
                return
            _log.error("the live page ended with status %d, and is started again", self._child.returncode)
            with suppress(AutotunerError, OSError):
                self._start()

    def _feed(self, child: Child) -> None:
        assert child.stdin
        send(child.stdin, list(self._states.copy().items()))
        last, sent_at = False, 0.0
        while not last:
            last = self._closing.wait(_SEND_EVERY)
            while self._waiting or time.monotonic() - sent_at > HEARTBEAT:
                send(child.stdin, [self._waiting.popleft() for _ in range(min(len(self._waiting), _BATCH))])
                sent_at = time.monotonic()
        child.stdin.close()
        child.wait()

    def _listen(self, child: Child) -> None:
        assert child.stdout
        with suppress(*_LOST):
            while True:
                order: Order = pickle.load(child.stdout)
                if take := self._take:
                    with suppress(RuntimeError):  # the event loop has just closed
                        take(order)
                        continue
                self._waiting.append(
                    Answer(order.ticket, intake.refusal(Message("", order.payload), intake.STOPPING))
                )


def _card(rig: Rig) -> Card:
    return Card(rig.goal, (rig.sensor.min, rig.sensor.max), rig.level, rig.remote.apply)


class _Feed(Audience):
    def __init__(self, tell: Callable[[News], None], secrets: Secrets) -> None:
        self._tell, self._secrets = tell, secrets

    def changed(self, state: State) -> None:
        self._tell(state)

    def sampled(self, sample: Sample) -> None:
        self._tell(sample)

    def estimated(self, interim: Interim) -> None:
        self._tell(interim)

    def warned(self, message: str) -> None:
        self._tell(self._secrets.out_of_text(message))

    def concluded(self, result: Result, *, stored: bool) -> None:
        self._tell(result)
