"""The daemon under load, against mosquitto on loopback. Linux only; wants a quiet machine.

    python benchmarks/daemon.py [lateness] [pages] [memory] [nodes]

lateness  50 rigs at once over Modbus TCP at 10 Hz, beside a bare timer in the same run
pages     one rig at 100 Hz, in turns with no live page open and with ten in Chromium on this computer
memory    500 runs in one daemon
nodes     10 daemons on one broker
"""

import argparse
import asyncio
import json
import math
import os
import random
import shutil
import socket
import struct
import subprocess
import sys
import tempfile
import time
from collections import deque
from contextlib import AsyncExitStack, ExitStack, contextmanager
from pathlib import Path

import numpy as np
from playwright.async_api import async_playwright, expect

from autotuner.core.results.events import Observer
from autotuner.core.rigfile.loading import shipped_dir
from autotuner.mqtt import remote
from autotuner.mqtt.broker import Broker
from autotuner.mqtt.link import connect
from autotuner.mqtt.messages import Command
from autotuner.mqtt.topics import Topics
from autotuner.store.history import History

SAMPLE_TIME = 0.1
TURN = 15.0  # seconds
RIG = """
[driver]
kind = "modbus"
url = "tcp://127.0.0.1:{port}"
sensor = {{ table = "input", address = 0, type = "float32" }}
actuator = {{ table = "holding", address = 0, type = "uint16", scale = 0.01 }}
[actuator]
min = 0
max = 100
safe = 0
amplitude = 10
[sensor]
min = 0
max = 100
[spec]
settling_time = 10
[controller]
sample_time = 0.1
"""


class Device:
    """Two lags behind Modbus TCP, solved only when asked, so that fifty cost little of the processor."""

    def __init__(self, seed):
        self._random = random.Random(seed)
        self._lags = self._random.uniform(2, 4), self._random.uniform(0.5, 1)
        self._modes, self._raw, self._at = [50.0, 50.0], 5000, time.monotonic()

    def _advance(self):
        now, held = time.monotonic(), self._raw / 100
        decays = [math.exp((self._at - now) / lag) for lag in self._lags]
        self._modes = [held + (mode - held) * decay for mode, decay in zip(self._modes, decays, strict=True)]
        self._at = now
        slow, fast = self._lags
        return (slow * self._modes[0] - fast * self._modes[1]) / (slow - fast)

    async def talk(self, reader, writer):
        while request := await reader.read(260):
            function, sensor = request[7], self._advance() + self._random.gauss(0, 0.05)
            if function == 4:
                reply = struct.pack(">BBf", 4, 4, sensor)
            elif function == 3:
                reply = struct.pack(">BBH", 3, 2, self._raw)
            else:
                self._raw, reply = int.from_bytes(request[-2:]), request[7:12]
            writer.write(request[:4] + struct.pack(">HB", len(reply) + 1, request[6]) + reply)
        writer.close()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


@contextmanager
def running(*command, **options):
    with subprocess.Popen(list(map(str, command)), stderr=subprocess.DEVNULL, **options) as process:
        try:
            yield process
        finally:
            process.terminate()


def daemon(broker, node, *rigs, **options):
    return running(
        sys.executable, "-m", "autotuner", "serve", *rigs, "--mqtt", broker, "--node", node, **options
    )


def megabytes(pid):
    """Resident memory of the process and its children. Shared pages count once for each."""
    process = Path(f"/proc/{pid}")
    children = [child for task in process.glob("task/*/children") for child in task.read_text().split()]
    own = int((process / "statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6
    return own + sum(map(megabytes, children))


async def online(broker, node):
    async with connect(broker) as link, asyncio.timeout(120):
        await link.subscribe(Topics(node).status)
        while (await link.receive()).payload != b"online":
            pass


async def tuned(broker, node, rig):
    reply = await remote.order(broker, Topics(node), rig, Command(id=os.urandom(8).hex(), action="tune"))
    assert reply.run, reply
    return await remote.follow(broker, Topics(node), rig, reply.run, Observer())


def late_by(samples, sample_time):
    """Times, and lateness from the deadline after the sample before, so that a skipped one counts."""
    times = np.array([sample.time for sample in samples])
    return times[1:], times[1:] - (np.floor(times[:-1] / sample_time + 1e-6) + 1) * sample_time


async def lateness(broker, folder, options):
    names, bare, memory = [f"rig{number}" for number in range(options.rigs)], deque(), [0.0]
    async with AsyncExitStack() as stack:
        for name in names:
            server = await asyncio.start_server(Device(name).talk, "127.0.0.1", 0)
            await stack.enter_async_context(server)
            (folder / f"{name}.toml").write_text(RIG.format(port=server.sockets[0].getsockname()[1]))
        process = stack.enter_context(daemon(broker, "many", folder))
        await online(broker, "many")
        began = time.monotonic()
        runs = asyncio.gather(*(tuned(broker, "many", name) for name in names))
        while not runs.done():
            due = time.monotonic() + SAMPLE_TIME
            await asyncio.sleep(SAMPLE_TIME)
            bare.append(time.monotonic() - due)
            if len(bare) % 10 == 0:
                memory.append(megabytes(process.pid))
        results, took = runs.result(), time.monotonic() - began
    late = []
    with History() as history:
        for result in results:
            late.extend(late_by(history.samples(result.id), SAMPLE_TIME)[1])
    ours, timer = 1e3 * np.percentile(late, 99), 1e3 * np.percentile(bare, 99)
    met = sum(result.meets_spec is True for result in results)
    figures = {
        "rigs": len(names),
        "met": met,
        "errors": sorted({result.error.code for result in results if result.error}),
        "seconds": took,
        "samples": len(late),
        "p99_ms": ours,
        "worst_ms": 1e3 * max(late),
        "bare_timer_p99_ms": timer,
        "ratio": ours / timer,
        "peak_mb": max(memory),
    }
    return figures, met == len(names) and ours < 10 and max(memory) < 400


async def pages(broker, folder, options):
    topics, port, turns = Topics("watched"), free_port(), {0: [], options.pages: []}
    async with AsyncExitStack() as stack:
        device = await stack.enter_async_context(await asyncio.start_server(Device(0).talk, "127.0.0.1", 0))
        text = RIG.format(port=device.sockets[0].getsockname()[1]).replace("time = 0.1", "time = 0.01")
        # The experiment takes over three settling times, and so outlasts the turns.
        (folder / "fast.rig").write_text(text.replace("time = 10", f"time = {1.2 * TURN * options.turns}"))
        stack.enter_context(daemon(broker, topics.node, folder / "fast.rig", "--web", "--web-port", port))
        playwright = await stack.enter_async_context(async_playwright())
        browser = await playwright.chromium.launch(executable_path=shutil.which("chromium"))
        await online(broker, topics.node)
        async with connect(broker) as link:
            await link.subscribe(topics.of("fast", "telemetry"))
            running = asyncio.create_task(tuned(broker, topics.node, "fast"))
            began = json.loads((await link.receive()).payload)["time"]
            began = time.monotonic() - began
        for count in [*turns] * options.turns:
            async with await browser.new_context() as tabs:
                for tab in [await tabs.new_page() for _ in range(count)]:
                    await tab.goto(f"http://127.0.0.1:{port}/")
                    await expect(tab.locator("#sensor-now")).not_to_be_empty()
                await asyncio.sleep(2)  # for the browser to finish opening or closing
                turns[count].append(time.monotonic() - began)
                await asyncio.sleep(TURN)
        outlasted = not running.done()
        await remote.order(broker, topics, "fast", Command(id="end", action="abort"))
        result = await running
    with History() as history:
        times, late = late_by(history.samples(result.id), 0.01)
    none, many = (
        np.concatenate([late[(start < times) & (times < start + TURN)] for start in starts])
        for starts in turns.values()
    )
    figures = {"samples": [len(none), len(many)]}
    for share in (50, 99, 100):
        figures |= {f"p{share}_ms": [round(1e3 * np.percentile(each, share), 2) for each in (none, many)]}
    ratio = np.percentile(many, 99) / np.percentile(none, 99)
    return figures | {"ratio": ratio}, outlasted and ratio <= 1.5


async def memory(broker, folder, options):
    rig = folder / "quick.rig"
    rig.write_text((shipped_dir() / "water-tanks.toml").read_text() + 'refine = "none"\n')
    sizes, done = [], 0
    with daemon(broker, "long", rig) as process:
        await online(broker, "long")
        for _ in range(options.runs):
            result, _ = await asyncio.gather(tuned(broker, "long", "water-tanks"), asyncio.sleep(0.25))
            done += result.outcome == "done"
            sizes.append(megabytes(process.pid))
    fifth = len(sizes) // 5
    early, late = np.median(sizes[fifth : 2 * fifth]), np.median(sizes[-fifth:])
    return {"done": done, "second_fifth_mb": early, "last_fifth_mb": late}, (
        done == options.runs and late < 1.02 * early
    )


async def nodes(broker, folder, options):
    names = [f"node{number}" for number in range(options.nodes)]
    with ExitStack() as stack:
        for name in names:
            own_machine = os.environ | {"AUTOTUNER_STATE_DIR": str(folder / name)}
            stack.enter_context(daemon(broker, name, "water-tanks", env=own_machine))
        for name in names:
            await online(broker, name)
        results = await asyncio.gather(*(tuned(broker, name, "water-tanks") for name in names))
        listed = sum(node.status == "online" for node in (await remote.survey(broker)).values())
    met = len({result.id for result in results if result.meets_spec})
    return {"listed": listed, "met": met}, listed == met == len(names)


def main():
    parts = {part.__name__: part for part in (lateness, pages, memory, nodes)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts))
    for name, default in (("rigs", 50), ("runs", 500), ("nodes", 10), ("pages", 10), ("turns", 6)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options, failed = parser.parse_args(), False
    port = free_port()
    os.environ["PATH"] += ":/usr/sbin"
    with tempfile.TemporaryDirectory() as folder, running("mosquitto", "-p", port):
        os.environ["AUTOTUNER_STATE_DIR"] = folder
        time.sleep(1)
        for name in options.parts:
            figures, holds = asyncio.run(parts[name](Broker("127.0.0.1", port), Path(folder), options))
            shown = {
                key: round(value, 2) if isinstance(value, float) else value for key, value in figures.items()
            }
            print(name, "holds" if holds else "FAILS", json.dumps(shown), flush=True)
            failed |= not holds
    return failed


if __name__ == "__main__":
    sys.exit(main())
