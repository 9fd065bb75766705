"""A broker on loopback for a site that has none. It has a process of its own, so it cannot delay a sample."""

import asyncio
import importlib.util
import logging
import os
import socket
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from autotuner.core.errors import AutotunerError, UsageError
from autotuner.core.system import event_loop, sockets
from autotuner.core.system.processes import reap, start_module
from autotuner.mqtt.broker import Broker

_log = logging.getLogger(__name__)
_HOST = "127.0.0.1"
_RESTART_AFTER = 2.0


@asynccontextmanager
async def embedded_broker(port: int) -> AsyncIterator[Broker]:
    """Port 0 takes a free one. The broker is restarted if it dies, and does not outlive this process."""
    if not importlib.util.find_spec("amqtt"):
        raise UsageError("bad_call", "give --mqtt URL, or install the `broker` extra for an embedded broker")
    try:
        with socket.create_server((_HOST, port)) as trial:
            port = trial.getsockname()[1]
    except OSError as error:
        raise UsageError(
            "bad_call",
            f"the embedded broker cannot listen on {_HOST}:{port}: {sockets.cause(error)}: "
            "choose another --port, or name the broker that is there with --mqtt",
        ) from error
    ready = asyncio.Event()
    keeper = asyncio.create_task(_keep_running(port, ready))
    try:
        try:
            async with asyncio.timeout(30):
                await ready.wait()
        except TimeoutError:
            raise AutotunerError("broker_unreachable", "the embedded broker did not start") from None
        yield Broker(_HOST, port, version="3.1.1")
    finally:
        keeper.cancel()
        await asyncio.wait([keeper])


async def _keep_running(port: int, ready: asyncio.Event) -> None:
    while True:
        child = start_module(__name__, str(port))
        assert child.stdout
        try:
            if await asyncio.to_thread(child.stdout.readline):
                ready.set()
            _log.error("the embedded broker ended with status %d", await asyncio.to_thread(child.wait))
        finally:
            reap(child)
        await asyncio.sleep(_RESTART_AFTER)


async def _serve(port: int) -> None:
    from amqtt.broker import Broker as Amqtt  # type: ignore[import-untyped]

    logging.disable(logging.ERROR)  # it takes every client that hangs up for an error
    config = {
        "listeners": {"default": {"type": "tcp", "bind": f"{_HOST}:{port}"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }
    await Amqtt(config).start()
    print("ready", flush=True)
    await asyncio.to_thread(sys.stdin.read)
    os._exit(0)  # it keeps nothing, and a client could hold up an orderly end


if __name__ == "__main__":
    event_loop.run(_serve(int(sys.argv[1])))
