"""`autotuner serve`."""

import asyncio
from contextlib import nullcontext
from importlib.util import find_spec
from typing import Annotated

import typer

from autotuner.cli.broker_flags import Mqtt, with_mqtt
from autotuner.cli.signals import run_until_stopped
from autotuner.cli.unblocked import unblocked_stderr
from autotuner.cli.web_flags import live_page, with_web
from autotuner.core.errors import UsageError
from autotuner.web.site import Site

_PORT = 1883


def register(app: typer.Typer) -> None:
    app.command()(serve)


@with_web
@with_mqtt
def serve(
    sources: Annotated[
        list[str], typer.Argument(metavar="RIG...", help="Rig files, folders or shipped rigs.")
    ],
    mqtt: Mqtt,
    web: Site | None,
    port: Annotated[
        int | None,
        typer.Option(min=1, max=65535, help=f"The embedded broker's, without --mqtt; by default {_PORT}."),
    ] = None,
    workers: Annotated[int, typer.Option(min=1, max=64, help="Processes that compute.")] = 1,
    telemetry_rate: Annotated[
        float, typer.Option(min=0, max=1000, help="Most samples published per rig and second.")
    ] = 2.0,
    home_assistant: Annotated[
        bool, typer.Option("--home-assistant", help="Announce the rigs to Home Assistant.")
    ] = False,
    discovery_prefix: Annotated[str, typer.Option(help="Home Assistant's topic.")] = "homeassistant",
) -> None:
    """Serve rigs as a daemon, commanded over MQTT or from a live page."""
    from autotuner.daemon import service, systemd
    from autotuner.daemon.embedded import embedded_broker
    from autotuner.daemon.roster import load_roster

    if not discovery_prefix or not discovery_prefix.isprintable() or set(discovery_prefix) & set("+#$"):
        raise UsageError("bad_call", "--discovery-prefix: give a topic without +, # or $")
    roster = load_roster(sources)
    options = service.Options(workers, telemetry_rate, discovery_prefix if home_assistant else None)

    # The page alone will do for someone who has no broker and has asked nothing of one.
    embedded = not mqtt.broker and (not web or home_assistant or port is not None or find_spec("amqtt"))

    async def work(stop: asyncio.Event) -> None:
        async with embedded_broker(port or _PORT) if embedded else nullcontext(mqtt.broker) as broker:
            await service.serve(roster, broker, mqtt.topics, options, stop, page)

    with unblocked_stderr():
        systemd.log_to_stderr()
        with live_page(web, roster) as page:
            run_until_stopped(work)
