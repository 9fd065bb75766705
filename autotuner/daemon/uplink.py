"""The daemon's side of the broker. Nothing that is handed to it waits, whatever the broker does."""

import asyncio
import logging
import random
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

from autotuner.daemon import intake
from autotuner.mqtt.broker import Broker
from autotuner.mqtt.link import BrokerError, Denied, Link, Message, connect
from autotuner.mqtt.messages import OFFLINE, ONLINE, Reply
from autotuner.mqtt.outbox import deliver
from autotuner.mqtt.topics import Topics
from autotuner.store.archive import Archive
from autotuner.store.database import StoreError
from autotuner.store.history import History

_log = logging.getLogger(__name__)
_FIRST_WAIT, _LONGEST_WAIT = 0.25, 10.0  # seconds between tries to connect
_OUTBOX_EVERY = 30.0  # for what another process left there, or the broker refused
_MOST_REPLIES, _MOST_SAMPLES = 5000, 500  # waiting to be sent; the oldest give way


class Uplink:
    def __init__(
        self, broker: Broker, topics: Topics, archive: Archive, at_first: Callable[[Link], Awaitable[None]]
    ) -> None:
        """`at_first` is tried once only, since some brokers hang up on a client that asks for too much."""
        self._at_first: Callable[[Link], Awaitable[None]] | None = at_first
        self._broker, self.topics, self._archive = broker, topics, archive
        self._link: Link | None = None
        self._kept: dict[str, str] = {}
        self._changed: set[str] = set()
        self._results: dict[str, str] = {}
        self._unsent: set[str] = set()
        self._replies: deque[tuple[str, str, bytes | None]] = deque(maxlen=_MOST_REPLIES)
        self._samples: deque[tuple[str, str]] = deque(maxlen=_MOST_SAMPLES)
        self._to_say, self._to_deliver, self._closing = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._complaint = ""

    def keep(self, topic: str, payload: str) -> None:
        """Retains the topic's latest payload, again after each reconnection."""
        self._kept[topic] = payload
        self._changed.add(topic)
        self._to_say.set()

    def answer(self, message: Message, reply: Reply) -> None:
        usual, payload = message.topic.removesuffix("command") + "reply", reply.model_dump_json()
        for topic in dict.fromkeys((usual, intake.response_topic(message) or usual)):
            self._replies.append((topic, payload, message.correlation))
        self._to_say.set()

    def stream(self, topic: str, payload: str) -> None:
        if self._link:
            self._samples.append((topic, payload))
            self._to_say.set()

    def result(self, topic: str, payload: str, *, stored: bool) -> None:
        """A rig's newest result. The outbox has it too, if it could be stored."""
        self._results[topic] = payload
        if not stored:
            self._unsent.add(topic)
        self._to_deliver.set()

    async def restore(self, topic: str) -> None:
        """Recalls the topic's last result, for a broker that has lost it."""
        with suppress(StoreError):
            if payload := await self._archive.call(partial(History.last_result, topic=topic)):
                self._results.setdefault(topic, payload)

    async def was_retained(self, message: Message) -> bool:
        """MQTT 3.1.1 hides the retain flag from those already subscribed, so there the broker is asked."""
        if self._link and self._link.version == "3.1.1":
            with suppress(BrokerError):
                return await self._link.retained(message.topic) == message.payload
        return message.retained

    def close(self) -> None:
        """Makes `run` send what is left, say offline and return."""
        self._closing.set()
        self._to_say.set()
        self._to_deliver.set()

    async def run(self, hear: Callable[[Message], None]) -> None:
        wait = _FIRST_WAIT
        while not self._closing.is_set():
            began = asyncio.get_running_loop().time()
            try:
                async with connect(self._broker, will=(self.topics.status, OFFLINE)) as link:
                    await self._converse(link, hear)
            except* BrokerError as errors:
                self._complain(f"{errors.exceptions[0]}; trying again, while runs go on")
            except* Exception:
                _log.exception("the connection to %s failed unexpectedly", self._broker)
            self._link = None
            self._samples.clear()
            lasted = asyncio.get_running_loop().time() - began > _LONGEST_WAIT
            wait = _FIRST_WAIT if lasted else min(2 * wait, _LONGEST_WAIT)
            await _until(self._closing, wait * random.uniform(0.5, 1))  # so that nodes do not return as one

    async def _converse(self, link: Link, hear: Callable[[Message], None]) -> None:
        await link.subscribe(f"{self.topics.prefix}/+/command")
        self._link, self._complaint = link, ""
        self._changed, self._unsent = set(self._kept), set(self._results)
        _log.info("connected to %s with MQTT %s as node %s", self._broker, link.version, self.topics.node)
        async with asyncio.TaskGroup() as tasks:
            listening = tasks.create_task(self._listen(link, hear))
            await asyncio.wait([tasks.create_task(self._say(link)), tasks.create_task(self._deliver(link))])
            listening.cancel()
        await link.publish(self.topics.status, OFFLINE, retain=True)

    async def _listen(self, link: Link, hear: Callable[[Message], None]) -> None:
        while True:
            hear(await link.receive())

    async def _say(self, link: Link) -> None:
        await self._send_changes(link)  # so that no state of a dead daemon's is shown as live
        if at_first := self._at_first:
            self._at_first = None
            try:
                await at_first(link)
            except Denied as refusal:
                self._complain(refusal.message)
        await self._publish(link, self.topics.status, ONLINE, retain=True)
        while True:
            self._to_say.clear()
            await self._send_changes(link)
            for _ in range(min(len(self._replies), 50)):  # a flood must not starve the states
                reply = topic, payload, correlation = self._replies[0]
                await self._publish(link, topic, payload, correlation=correlation)
                if self._replies[0] is reply:
                    self._replies.popleft()
            for _ in range(len(self._samples)):
                await link.publish(*self._samples.popleft(), qos=0)
            if not (self._replies or self._changed):
                if self._closing.is_set():
                    return
                await self._to_say.wait()

    async def _send_changes(self, link: Link) -> None:
        changed, self._changed = self._changed, set()
        for topic in changed:
            await self._publish(link, topic, self._kept[topic], retain=True)

    async def _deliver(self, link: Link) -> None:
        while True:
            self._to_deliver.clear()
            last = self._closing.is_set()
            served, refusals = await deliver(link, self._archive, f"{self.topics.prefix}/")
            for refusal in refusals:
                self._complain(refusal.message)
            unsaved = {run.topic for run in self._archive.unsaved.values()}
            due, self._unsent = (self._unsent - served) | (served & unsaved), set()
            for topic in due & self._results.keys():
                await self._publish(link, topic, self._results[topic], retain=True)
            if last:
                return
            await _until(self._to_deliver, _OUTBOX_EVERY)

    async def _publish(
        self, link: Link, topic: str, payload: str, *, retain: bool = False, correlation: bytes | None = None
    ) -> None:
        try:
            await link.publish(topic, payload, retain=retain, correlation=correlation)
        except Denied as refusal:
            self._complain(refusal.message)

    def _complain(self, complaint: str) -> None:
        if complaint != self._complaint:
            self._complaint = complaint
            _log.warning("%s", complaint)


async def _until(event: asyncio.Event, seconds: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
