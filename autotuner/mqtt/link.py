"""Publishing, subscribing and receiving on one connection to a broker."""

import asyncio
import uuid
from collections import deque
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, closing, contextmanager
from dataclasses import dataclass

from paho.mqtt.client import Client, MQTTMessage, MQTTv5, MQTTv311, topic_matches_sub
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from autotuner.core.errors import AutotunerError
from autotuner.mqtt.broker import Broker, Version
from autotuner.mqtt.connection import Connection

_MOST_WAITING = 5000  # incoming messages; more are dropped, so that a flood cannot fill the memory
_LONGEST_CLIENT_ID = 23  # all that MQTT obliges a broker to accept
_LOGIN_REFUSED = ("Bad user name or password", "Not authorized")


class BrokerError(AutotunerError):
    """The broker is unreachable, silent, or refuses us."""


class Denied(BrokerError):
    """The connection stands, but the broker refused this message or subscription."""


@dataclass(frozen=True)
class Message:
    topic: str
    payload: bytes
    retained: bool = False
    response_topic: str | None = None
    correlation: bytes | None = None


class Link:
    """A call fails with `BrokerError` if the connection ends, or an answer takes over `connection.TIMEOUT`."""

    def __init__(self, connection: Connection, broker: Broker, version: Version) -> None:
        self._connection, self._broker, self.version = connection, broker, version
        self._client = client = connection.client
        self._loop = asyncio.get_running_loop()
        self._verdicts: dict[int | None, asyncio.Future[list[ReasonCode]]] = {}
        self._looked_up: dict[str, dict[str, bytes]] = {}
        self._inbox: deque[Message] = deque()
        self._arrival: asyncio.Future[None] = self._loop.create_future()
        client.on_message = lambda _client, _data, message: self._hear(message)
        client.on_publish = lambda _client, _data, request, reason, _: self._settle(request, [reason])
        client.on_subscribe = lambda _client, _data, request, reasons, _: self._settle(request, reasons)
        client.on_unsubscribe = client.on_subscribe

    async def publish(
        self,
        topic: str,
        payload: str,
        *,
        qos: int = 1,
        retain: bool = False,
        correlation: bytes | None = None,
    ) -> None:
        """At QoS 1, returns when the broker has acknowledged it."""
        properties = None
        if correlation is not None:
            properties = Properties(PacketTypes.PUBLISH)  # type: ignore[no-untyped-call]
            properties.CorrelationData = correlation
        sent = self._client.publish(topic, payload, qos, retain, properties)
        if refusal := await self._refusal(sent.mid):
            raise Denied("broker_denied", f"{self._broker} does not let us publish on {topic}: {refusal}")

    async def subscribe(self, pattern: str, qos: int = 1) -> None:
        """Under MQTT 5, messages keep the retain flag that they were published with."""
        if self.version == "5":
            _, request = self._client.subscribe(
                pattern, options=SubscribeOptions(qos, retainAsPublished=True)
            )
        else:
            _, request = self._client.subscribe(pattern, qos)
        if await self._refusal(request):
            raise Denied("broker_denied", f"{self._broker} does not let us subscribe to {pattern}")

    async def retained(self, topic: str) -> bytes | None:
        return (await self.all_retained(topic)).get(topic)

    async def all_retained(self, pattern: str) -> dict[str, bytes]:
        """What the broker keeps on such topics. It sends that between its answers to these two requests."""
        kept = self._looked_up[pattern] = {}
        try:
            await self.subscribe(pattern, qos=0)
            _, request = self._client.unsubscribe(pattern)
            await self._refusal(request)
        finally:
            del self._looked_up[pattern]
        return kept

    async def receive(self) -> Message:
        """The next message, however long that takes."""
        while not self._inbox:
            if self._arrival.done():
                self._arrival = self._loop.create_future()
            with _translated(self._broker):
                await self._connection.answer(self._arrival, patient=True)
        return self._inbox.popleft()

    async def _refusal(self, request: int | None) -> str | None:
        """Waits for the broker's verdict. A request that paho could not send fails as the connection did."""
        verdict = self._verdicts[request] = self._loop.create_future()
        try:
            with _translated(self._broker):
                reasons = await self._connection.answer(verdict)
        finally:
            self._verdicts.pop(request, None)
        return next((str(reason) for reason in reasons if reason.is_failure), None)

    def _settle(self, request: int, reasons: list[ReasonCode]) -> None:
        if verdict := self._verdicts.pop(request, None):
            verdict.set_result(reasons)

    def _hear(self, message: MQTTMessage) -> None:
        asked = [
            kept for pattern, kept in self._looked_up.items() if topic_matches_sub(pattern, message.topic)
        ]
        if message.retain and asked:
            for kept in asked:
                kept[message.topic] = bytes(message.payload)
        elif len(self._inbox) < _MOST_WAITING:
            self._inbox.append(
                Message(
                    message.topic,
                    bytes(message.payload),
                    bool(message.retain),
                    getattr(message.properties, "ResponseTopic", None),
                    getattr(message.properties, "CorrelationData", None),
                )
            )
            if not self._arrival.done():
                self._arrival.set_result(None)


@asynccontextmanager
async def connect(broker: Broker, *, will: tuple[str, str] | None = None) -> AsyncIterator[Link]:
    """`will` is a topic and its retained text, which the broker sends unless this block ends normally."""
    versions: tuple[Version, ...] = (broker.version,) if broker.version else ("5", "3.1.1")
    for version in versions:
        with closing(Connection(_client(broker, version, will))) as connection:
            with _translated(broker):
                await connection.dial(broker)
                try:
                    await _log_in(connection, broker)
                except ConnectionError:
                    if version == versions[-1]:
                        raise
                    continue  # an older broker says that it is, or hangs up, or stays silent
            yield Link(connection, broker, version)
            await connection.say_goodbye()
            return


def _client(broker: Broker, version: Version, will: tuple[str, str] | None) -> Client:
    client = Client(
        CallbackAPIVersion.VERSION2,
        client_id=f"autotuner{uuid.uuid4().hex}"[:_LONGEST_CLIENT_ID],
        protocol=MQTTv5 if version == "5" else MQTTv311,
        reconnect_on_failure=False,  # or paho answers a refused version by dialling again, on the event loop
    )
    if broker.user is not None:
        client.username_pw_set(broker.user, broker.password)
    if will:
        client.will_set(*will, qos=1, retain=True)
    return client


async def _log_in(connection: Connection, broker: Broker) -> None:
    verdict = await connection.greet()
    if verdict in _LOGIN_REFUSED:
        raise BrokerError(
            "broker_login", f"{broker} refused the login: check the user, password and certificate"
        )
    if verdict.is_failure:
        raise ConnectionError(str(verdict))


@contextmanager
def _translated(broker: Broker) -> Iterator[None]:
    try:
        yield
    except ConnectionError as error:
        raise BrokerError("broker_unreachable", f"no connection to {broker}: {error}") from error
