"""A pymodbus client for an endpoint: opened with a plain word on why it cannot be, and closed for good."""

import asyncio
from collections.abc import Callable
from typing import Any, NamedTuple

from pymodbus import FramerType
from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient

from autotuner.core.errors import LinkError
from autotuner_drivers.modbus import sockets
from autotuner_drivers.modbus.endpoint import Endpoint, Framing
from autotuner_drivers.modbus.request import MULTIPLE_WRITES, READS, SINGLE_WRITES, Request
from autotuner_drivers.serial_port.port import open_device, passed_on
from autotuner_drivers.serial_port.settings import PortSettings

FRAMERS: dict[Framing, FramerType] = {
    "tcp": FramerType.SOCKET,
    "rtu": FramerType.RTU,
    "ascii": FramerType.ASCII,
}


class Traces(NamedTuple):
    """What hears the client's traffic. The first two are told whether it is outgoing, and give it back."""

    packet: Callable[[bool, bytes], bytes]
    message: Callable[[bool, Any], Any]
    lost: Callable[[], None]


def _polling() -> set[asyncio.Task[object]]:
    return {task for task in asyncio.all_tasks() if task.get_name() == "SerialTransport poll"}


class Client:
    """It is opened once, and neither repeats a request nor reconnects: when to is for the caller to say."""

    _client: AsyncModbusSerialClient | AsyncModbusTcpClient

    def __init__(self, endpoint: Endpoint, traces: Traces) -> None:
        self._endpoint, self._traces = endpoint, traces
        self._connected = asyncio.Event()
        self._sockets: set[sockets.Connected] = set()

    @property
    def is_open(self) -> bool:
        return self._client.connected

    async def open(self, timeout: float) -> None:
        options: dict[str, Any] = {
            "framer": FRAMERS[self._endpoint.framing],
            "timeout": timeout,
            "retries": 0,
            "reconnect_delay": 0,
            "trace_packet": self._traces.packet,
            "trace_pdu": self._traces.message,
            "trace_connect": lambda connected: self._connected.set() if connected else self._traces.lost(),
        }
        await (self._open_port(options) if self._endpoint.path else self._open_socket(options, timeout))

    async def close(self) -> None:
        self._client.close()
        await asyncio.sleep(0)  # in which asyncio closes the socket

    def reset(self) -> None:
        """Closes a socket and drops what is unsent: an old write must not arrive after a new one."""
        if self.is_open and not self._endpoint.path:
            sockets.drop_unsent_on_close(self._sockets)
            self._client.close()

    async def send(self, request: Request) -> None:
        """Returns at once. The reply comes through the traces."""
        client, function, address, words = self._client, request.function, request.address, request.words
        to: dict[str, Any] = {"device_id": request.device_id, "no_response_expected": True}
        if function == SINGLE_WRITES["coil"]:
            await client.write_coil(address, bool(words[0]), **to)
        elif function == SINGLE_WRITES["holding"]:
            await client.write_register(address, words[0], **to)
        elif function == MULTIPLE_WRITES["coil"]:
            await client.write_coils(address, [bool(word) for word in words], **to)
        elif function == MULTIPLE_WRITES["holding"]:
            await client.write_registers(address, list(words), **to)
        else:
            reads = {
                READS["coil"]: client.read_coils,
                READS["discrete"]: client.read_discrete_inputs,
                READS["holding"]: client.read_holding_registers,
                READS["input"]: client.read_input_registers,
            }
            await reads[function](address, count=request.count, **to)

    async def _open_socket(self, options: dict[str, Any], timeout: float) -> None:
        host, port, loop = self._endpoint.host, self._endpoint.port, asyncio.get_running_loop()
        self._client = AsyncModbusTcpClient(host, port=port, **options)
        others, deadline = sockets.connected_to(port), loop.time() + timeout
        if not await self._connect():
            cause = await sockets.why_unreachable(host, port, timeout, deadline)
            raise LinkError("unreachable", f"cannot connect: {cause}")
        self._sockets = sockets.connected_to(port) - others

    async def _open_port(self, options: dict[str, Any]) -> None:
        """We open it first: pymodbus would hide why it cannot, and hold up the event loop on a slow adapter."""
        end = self._endpoint
        line = {
            "baud": end.baud,
            "data_bits": end.data_bits,
            "parity": end.parity,
            "stop_bits": end.stop_bits,
        }
        settings = PortSettings.model_validate({"kind": "modbus", "port": end.path, **line})
        try:
            device = await open_device(settings)
        except LinkError as error:  # the caller names the bus
            raise LinkError(error.code, error.message.removeprefix(f"{end.path}: ")) from error
        others = _polling()
        with passed_on(device, end.path):
            self._client = AsyncModbusSerialClient(
                end.path,
                baudrate=end.baud,
                bytesize=end.data_bits,
                parity=end.parity,
                stopbits=end.stop_bits,
                **options,
            )
            if not await self._connect():
                raise LinkError("unreachable", "the port was taken or unplugged just as it was opened")
        for task in _polling() - others:
            task.add_done_callback(self._polled)

    def _polled(self, task: asyncio.Task[object]) -> None:
        """On Windows pymodbus polls the port, and would not notice that this fails when it is unplugged."""
        if not task.cancelled() and task.exception():
            self._client.close()
            self._traces.lost()

    async def _connect(self) -> bool:
        task = asyncio.current_task()
        assert task
        cancellations = task.cancelling()
        try:
            if connected := await self._client.connect():
                await self._connected.wait()
            if task.cancelling() > cancellations:  # Python 3.11 can swallow one inside pymodbus
                raise asyncio.CancelledError
        except BaseException:
            self._client.close()
            raise
        return connected
