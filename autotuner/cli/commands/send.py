"""`autotuner send`."""

import uuid
from typing import Annotated

import typer

from autotuner.cli import output
from autotuner.cli.broker_flags import Mqtt, with_mqtt
from autotuner.cli.overrides import AtFlag, Overrides, with_overrides
from autotuner.cli.progress import ProgressLine
from autotuner.cli.summary import finish
from autotuner.core.errors import AutotunerError
from autotuner.core.system import event_loop
from autotuner.mqtt.broker import Broker
from autotuner.mqtt.messages import Action, Command, Reply


def register(app: typer.Typer) -> None:
    app.command()(send)


@with_mqtt
@with_overrides(without=("tuning",))
def send(
    rig: Annotated[str, typer.Argument(metavar="RIG", help="The rig's name on its node.")],
    mqtt: Mqtt,
    overrides: Overrides,
    action: Annotated[Action, typer.Argument(help="What the daemon is to do.")] = "tune",
    at: AtFlag = None,
    detach: Annotated[bool, typer.Option("--detach", help="End with the reply; do not follow.")] = False,
    as_json: output.JsonFlag = False,
) -> None:
    """Send a job to a running daemon and follow it. Ctrl-C aborts the run."""
    from autotuner.mqtt import remote

    broker = mqtt.broker or Broker()

    def order(**keys: object) -> Reply:
        command = Command.model_validate({"id": uuid.uuid4().hex, **keys})
        reply = event_loop.run(remote.order(broker, mqtt.topics, rig, command))
        if reply.error:
            raise AutotunerError(reply.error.code, reply.error.message)
        return reply

    reply = order(action=action, spec=overrides.spec or None, at=at)
    if detach or action not in ("tune", "verify") or not reply.run:
        if as_json:
            output.print_json(reply)
        else:
            output.say(f"{rig}: {action} accepted" + (f", run {reply.run}" if reply.run else ""))
        return
    progress = ProgressLine(rig)
    try:
        result = event_loop.run(remote.follow(broker, mqtt.topics, rig, reply.run, progress))
    except KeyboardInterrupt:
        progress.warned("aborting the run")
        order(action="abort")
        result = event_loop.run(remote.follow(broker, mqtt.topics, rig, reply.run, progress))
    finally:
        progress.close()
    finish(result, as_json=as_json)
