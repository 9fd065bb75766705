"""Debian's Chromium, driven by Playwright, and a plain HTTP client for the live page."""

import http.client
import json
import re
import shutil
from contextlib import closing, contextmanager
from urllib.parse import parse_qs, urlencode, urlsplit

from playwright.sync_api import expect, sync_playwright

from tests.peers.plc import wait_until

PHONE = {"viewport": {"width": 360, "height": 640}, "is_mobile": True, "has_touch": True}
expect.set_options(timeout=90_000)


@contextmanager
def chromium():
    program = shutil.which("chromium")
    assert program, "chromium is not installed: `make test` installs it"
    with (
        sync_playwright() as playwright,
        closing(playwright.chromium.launch(executable_path=program)) as browser,
    ):
        yield browser


@contextmanager
def tab(browser, url, **device):
    """It fails on any script error, any breach of the page's policy, and any request that leaves the page's server."""
    faults, home = [], urlsplit(url).netloc
    with closing(browser.new_context(**device)) as context:
        context.on("weberror", lambda fault: faults.append(fault.error))
        context.on("console", lambda said: "Content Security" in said.text and faults.append(said.text))
        context.on("request", lambda sent: urlsplit(sent.url).netloc in (home, "") or faults.append(sent.url))
        page = context.new_page()
        page.goto(url)
        yield page
    assert faults == []


def inked(page, plot, colour):
    """The share of a plot's columns of pixels that have this colour in them."""
    script = """(canvas, colour) => {
        const { data, width } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
        const columns = new Set();
        for (let at = 0; at < data.length; at += 4)
            if (data[at + 3] > 100 && colour.every((part, place) => Math.abs(data[at + place] - part) < 40))
                columns.add((at / 4) % width);
        return columns.size / width;
    }"""
    return page.locator(f"#{plot} canvas").evaluate(script, colour)


def printed_url(log):
    """Waits for the address that `--web` prints into this file."""
    wait_until(lambda: "live page is at" in log.read_text(), 60)
    return re.search(r"live page is at (\S+)", log.read_text())[1]


class Client:
    def __init__(self, url, token=None):
        parts = urlsplit(url)
        self.port, self.token = parts.port, token or parse_qs(parts.fragment)["token"][0]

    def ask(self, method, path, body=None, **headers):
        """The status, the headers and the body."""
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=90)) as connection:
            connection.request(
                method, path, body, {name.replace("_", "-"): text for name, text in headers.items()}
            )
            response = connection.getresponse()
            return response.status, response.headers, response.read()

    def order(self, rig, command, **headers):
        """The reply. A header that is None is left out."""
        headers = {"Authorization": f"Bearer {self.token}"} | headers
        body = json.dumps(command) if isinstance(command, dict) else command
        sent = {name: text for name, text in headers.items() if text is not None}
        return json.loads(self.ask("POST", "/api/command?" + urlencode({"rig": rig}), body, **sent)[2])
