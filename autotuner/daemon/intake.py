"""Judging what arrives on a command topic, before any rig sees it."""

import json
import time

from pydantic import TypeAdapter, ValidationError

from autotuner.core.errors import AutotunerError
from autotuner.core.results.result import Failure
from autotuner.core.rigfile.validation import explain
from autotuner.mqtt.link import Message
from autotuner.mqtt.messages import Command, CommandId, Reply
from autotuner.mqtt.topics import ROOT

LARGEST = 4096
"""Bytes in a command."""
BURST, RATE = 20, 5.0
"""Commands for one rig: at once, and per second after that."""
_ID: TypeAdapter[str | int] = TypeAdapter(CommandId)
_LARGEST_READ = 16 * LARGEST  # up to here, an oversized command's id is still worth finding

RETAINED = AutotunerError("retained", "a retained command would run again and again: send it without retain")
FLOOD = AutotunerError("rate_limited", f"a rig takes {BURST} commands at once, then {RATE:g} a second")
STOPPING = AutotunerError("stopping", "the tuner is not taking commands: it is starting or shutting down")


class Allowance:
    """A token bucket."""

    def __init__(self) -> None:
        self._tokens, self._at = float(BURST), time.monotonic()

    def take(self) -> bool:
        now = time.monotonic()
        self._tokens, self._at = min(BURST, self._tokens + (now - self._at) * RATE), now
        if self._tokens < 1:
            return False
        self._tokens -= 1
        return True


def is_abort(message: Message) -> bool:
    return (_parsed(message.payload) or {}).get("action") == "abort"


def read(message: Message) -> Command:
    """Raises the reason for refusing it."""
    if message.retained:
        raise RETAINED
    if len(message.payload) > LARGEST:
        raise AutotunerError(
            "too_large", f"{len(message.payload)} bytes, but a command has at most {LARGEST}"
        )
    given = _parsed(message.payload)
    if given is None:
        raise AutotunerError("bad_command", 'not a JSON object such as {"id": "1", "action": "tune"}')
    try:
        command = Command.model_validate(given)
    except ValidationError as error:
        raise AutotunerError("bad_command", explain(error, Command, given)) from error
    if command.spec and command.action not in ("tune", "verify"):
        raise AutotunerError("bad_command", f"spec: {command.action} takes none")
    return command


def refusal(message: Message, error: AutotunerError) -> Reply:
    try:
        command_id = _ID.validate_python((_parsed(message.payload) or {}).get("id"))
    except ValidationError:
        command_id = None
    text = error.message.encode(errors="backslashreplace").decode()
    return Reply(id=command_id, ok=False, error=Failure(code=error.code, message=text))


def response_topic(message: Message) -> str | None:
    """The topic that an MQTT 5 sender asked for, unless a reply there could pass for something else."""
    topic = message.response_topic
    if not topic or not topic.isprintable() or topic.startswith("$") or set(topic) & set("+#"):
        return None
    levels = topic.split("/")
    return None if levels[0] == ROOT and "reply" not in levels[3:4] else topic


def _parsed(payload: bytes) -> dict[str, object] | None:
    try:
        given = json.loads(payload) if len(payload) <= _LARGEST_READ else None
    except (ValueError, RecursionError):
        return None
    return given if isinstance(given, dict) else None
