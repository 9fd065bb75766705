"""`--web` and its flags."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from autotuner.cli import output
from autotuner.cli.flag_groups import flag_group
from autotuner.core.errors import UsageError
from autotuner.web.site import HOST, PORT, TOKEN_VARIABLE, Site

if TYPE_CHECKING:
    from autotuner.daemon.page import Page
    from autotuner.daemon.roster import Roster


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
def live_page(site: Site | None, roster: "Roster") -> Iterator["Page | None"]:
    if site is None:
        yield None
        return
    from autotuner.daemon.page import Page

    with Page(site, roster) as page:
        output.note(f"the live page is at {page.site.url}")
        if not site.on_loopback:
            output.warn("whoever reaches that port can watch, and the token travels unencrypted")
        yield page
