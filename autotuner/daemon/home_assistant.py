"""Home Assistant's MQTT discovery: each rig is a device with its state, its gains and three buttons."""

import hashlib
import json
from collections.abc import Iterator

from autotuner.mqtt.topics import Topics


def discovery(rig: str, topics: Topics, prefix: str) -> Iterator[tuple[str, str]]:
    """Topics and their retained payloads."""
    # Ids may hold only letters, digits, - and _, which names need not.
    device = "autotuner_" + hashlib.sha256(topics.of(rig, "state").encode()).hexdigest()[:16]
    shared = {
        "availability_topic": topics.status,
        "device": {"identifiers": [device], "name": f"{rig} on {topics.node}", "model": "PID autotuner"},
    }
    for component, key, entity in _entities(rig, topics):
        config = entity | shared | {"unique_id": f"{device}_{key}"}
        yield f"{prefix}/{component}/{device}/{key}/config", json.dumps(config)


def _entities(rig: str, topics: Topics) -> Iterator[tuple[str, str, dict[str, object]]]:
    state = topics.of(rig, "state")
    shown = {"state_topic": state, "value_template": "{{ value_json.state }}", "json_attributes_topic": state}
    yield "sensor", "state", {"name": "State", **shown}
    # From the state, since the retained result may be that of a run that failed.
    for key, unit in (("kp", {}), ("ti", {"unit_of_measurement": "s"}), ("td", {"unit_of_measurement": "s"})):
        template = f"{{{{ value_json.gains.{key} if value_json.gains else None }}}}"
        yield (
            "sensor",
            key,
            {"name": key.capitalize(), "state_topic": state, "value_template": template, **unit},
        )
    for action in ("tune", "abort", "reset"):
        # Each press needs an id of its own, or it would get the first one's reply.
        command = json.dumps({"id": "ha-{{ now().timestamp() }}", "action": action})
        target = {"command_topic": topics.of(rig, "command"), "command_template": command, "qos": 1}
        yield "button", action, {"name": action.capitalize(), **target}
