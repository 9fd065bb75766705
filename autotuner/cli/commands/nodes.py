"""`autotuner nodes`."""

import typer

from autotuner.cli import output
from autotuner.cli.broker_flags import Mqtt, with_mqtt
from autotuner.core.system import event_loop
from autotuner.mqtt.broker import Broker
from autotuner.mqtt.messages import ONLINE, State
from autotuner.report.wording import duration


def register(app: typer.Typer) -> None:
    app.command()(nodes)


@with_mqtt
def nodes(mqtt: Mqtt, as_json: output.JsonFlag = False) -> None:
    """List every node and rig on a broker."""
    from autotuner.mqtt.remote import survey

    broker = mqtt.broker or Broker()
    present = event_loop.run(survey(broker))
    if as_json:
        output.print_json({"nodes": present})
        return
    rows = []
    for name, node in present.items():
        known = "" if node.status == ONLINE else "last seen: "
        rigs = [(rig, known + _doing(state)) for rig, state in sorted(node.rigs.items())]
        rows += [(name, node.status or "unknown", *rig) for rig in rigs or [("", "")]]
    output.say(output.table([("NODE", "STATUS", "RIG", "STATE"), *rows]) if rows else f"no node on {broker}")


def _doing(state: State) -> str:
    if state.error:
        return f"{state.state} ({state.error.code})"
    return state.state + (f", about {duration(state.remaining)} left" if state.remaining else "")
