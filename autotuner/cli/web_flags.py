"""`--web`: its flags, and the page for as long as a command has it."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from autotuner.cli import output
from autotuner.cli.flag_groups import flag_group
from autotuner.cli.signals import run_until_stopped, stop_was_asked
from autotuner.cli.unblocked import unblocked_stderr
from autotuner.core.errors import UsageError
from autotuner.core.rigfile.rig import Rig
from autotuner.core.system.streams import is_attended
from autotuner.daemon.roster import Roster
from autotuner.mqtt.topics import Topics
from autotuner.web.site import HOST, PORT, TOKEN_VARIABLE, Site

if TYPE_CHECKING:
    from autotuner.daemon.page import Page


def _option(flag: str, text: str, **more: Any) -> Any:
    return typer.Option(flag, help=text, rich_help_panel="Live page", **more)


_FLAGS = {
    "wanted": Annotated[bool | None, _option("--web", "Show a live page in a browser.")],
    "web_host": Annotated[
        str | None, _option("--web-host", f"Where it listens; by default {HOST}.", metavar="ADDRESS")
    ],
    "web_port": Annotated[
        int | None,
        _option("--web-port", f"By default {PORT}; 0 takes a free one.", metavar="PORT", min=0, max=65535),
    ],
    "web_token_file": Annotated[
        Path | None,
        _option(
            "--web-token-file",
            f"The token for commands; or set ${TOKEN_VARIABLE}. By default a new one is printed.",
            metavar="FILE",
        ),
    ],
}


def _gather(wanted: bool = False, **given: Any) -> Site | None:
    if given and not wanted:
        raise UsageError("bad_call", f"--{next(iter(given)).replace('_', '-')} needs --web")
    return Site.at(**{name.removeprefix("web_"): value for name, value in given.items()}) if wanted else None


with_web = flag_group("web", _FLAGS, _gather)
"""Gives a command's `web` parameter its flags."""


@contextmanager
def live_page(site: Site | None, roster: Roster) -> Iterator["Page | None"]:
    if site is None:
        yield None
        return
    from autotuner.daemon.page import Page

    with Page(site, roster) as page:
        output.note(f"the live page is at {page.site.url}")
        if not site.on_loopback:
            output.warn("whoever reaches that port can watch, and the token travels unencrypted")
        yield page


def keep_open(page: "Page", rig: Rig) -> None:
    """After a tune, for a person at a terminal: the page serves the rig until Ctrl-C. A script must not be held up."""
    from autotuner.daemon import service, systemd

    if stop_was_asked() or not (is_attended(sys.stdin) and is_attended(sys.stdout)):
        return
    with unblocked_stderr():
        systemd.log_to_stderr()
        output.note("the live page stays open until Ctrl-C")
        run_until_stopped(partial(service.serve, Roster([rig]), None, Topics(), service.Options(), page=page))
