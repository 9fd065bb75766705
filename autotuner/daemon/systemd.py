"""Readiness and the watchdog as sd_notify(3) describes them, and logs that suit journald."""

import asyncio
import logging
import os
import sys
from contextlib import suppress

from autotuner.core.system.sockets import send_datagram

_PRIORITIES = {logging.CRITICAL: 2, logging.ERROR: 3, logging.WARNING: 4, logging.INFO: 6}


def notify(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError):
            send_datagram("\0" + address[1:] if address[0] == "@" else address, state.encode())


async def feed_watchdog() -> None:
    """Runs on the loop that samples, so that systemd restarts a daemon whose sampling has stalled."""
    limit = os.environ.get("WATCHDOG_USEC", "")
    while limit.isdecimal() and int(limit):
        notify("WATCHDOG=1")
        await asyncio.sleep(int(limit) / 1e6 / 4)


class _Lines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        if "JOURNAL_STREAM" in os.environ:  # which stamps the time itself, and reads the priority
            prefix = f"<{_PRIORITIES.get(record.levelno, 7)}>"
        else:
            prefix = f"{self.formatTime(record, '%Y-%m-%d %H:%M:%S')} {record.levelname.lower()}: "
        lines = super().format(record).splitlines()
        return "\n".join(prefix + "".join(c if c.isprintable() else "?" for c in line) for line in lines)


def log_to_stderr() -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Lines())
    logging.basicConfig(handlers=[handler], force=True)
    logging.getLogger("autotuner").setLevel(logging.INFO)
