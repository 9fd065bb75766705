"""Home Assistant at the shipped broker: itself if $HOME_ASSISTANT_PYTHON has it, or else our reading of its rules."""

import json
import os
import subprocess
import tempfile
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

import jinja2

from tests.peers.mosquitto import Listener

_LOGIN = "homeassistant", "secret-homeassistant"


class _Itself:
    def __init__(self, process):
        self._process = process

    def press(self, name):
        print(name, file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline())

    def states(self):
        return self.press("")


class _StandIn:
    def __init__(self, listener):
        self._listener = listener

    def _entities(self):
        latest = {message.topic: message.payload.decode() for message in list(self._listener.heard)}
        configs = [json.loads(text) for topic, text in latest.items() if topic.endswith("/config") and text]
        return {f"{config['device']['name']} {config['name']}": config for config in configs}, latest

    def press(self, name):
        config = self._entities()[0][name]
        self._listener.publish(
            config["command_topic"], jinja2.Template(config["command_template"]).render(now=datetime.now)
        )

    def states(self):
        entities, latest = self._entities()

        def state(config):
            if latest.get(config["availability_topic"]) != "online":
                return "unavailable"
            if not (payload := latest.get(config.get("state_topic"))):
                return "unknown"
            shown = jinja2.Template(config["value_template"]).render(value_json=json.loads(payload))
            return "unknown" if shown == "None" else shown

        return {name: state(config) for name, config in entities.items()}


@contextmanager
def home_assistant(port, ca):
    """It has just started, and so knows only what the broker retains."""
    if not (python := os.environ.get("HOME_ASSISTANT_PYTHON")):
        with Listener(port, login=_LOGIN, tls={"ca_certs": str(ca)}) as listener:
            yield _StandIn(listener)
        return
    settings = {
        "broker": "127.0.0.1",
        "port": port,
        "username": _LOGIN[0],
        "password": _LOGIN[1],
        "certificate": ca.read_text(),
    }
    with tempfile.TemporaryDirectory() as folder:
        command = [
            python,
            "-P",
            Path(__file__).with_name("home_assistant_core.py"),
            folder,
            json.dumps(settings),
        ]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
            yield _Itself(process)
