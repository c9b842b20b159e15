"""A console served by the real command, and a headless Chromium to use it."""

import shutil
import subprocess
import sys
from contextlib import contextmanager
from urllib.parse import urlsplit

_FLAGS = (
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
)
TIMEOUT_S = 90


def chromium_path():
    names = ("chromium", "chromium-browser", "google-chrome", "chrome", "msedge")
    return next(filter(None, map(shutil.which, names)), None)


class ServedConsole:
    """A `gonio serve` process, with the address and the token that it has printed."""

    def __init__(self, process, data):
        self.process, self.data = process, data
        self.url = process.stdout.readline().strip()
        assert self.url, "gonio serve ended without an address"
        parts = urlsplit(self.url)
        self.port, self.token = parts.port, parts.query.removeprefix("token=")
        self.origin = f"http://{parts.netloc}"


@contextmanager
def serving(data, *options, bench="rosi", errors=None):
    """Run `gonio serve` on a simulated bench and a free port, with its stderr to `errors`."""
    command = [sys.executable, "-m", "gonio", "serve", "--bench", bench, "--simulate"]
    command += ["--port", "0", "--data", str(data), *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, text=True) as process:
        try:
            yield ServedConsole(process, data)
        finally:
            process.terminate()
            try:
                process.wait(TIMEOUT_S)
            finally:
                process.kill()


@contextmanager
def chromium():
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=1000 * TIMEOUT_S)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium_path(), args=_FLAGS)
        try:
            yield browser
        finally:
            browser.close()


class ConsolePage:
    """One open page of the console, operated by the labels that an operator sees on it."""

    def __init__(self, context, url):
        self.page = page = context.new_page()
        page.set_default_timeout(1000 * TIMEOUT_S)
        self.errors, self.requested = [], []
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.on("request", lambda request: self.requested.append(request.url))
        page.on("websocket", lambda socket: self.requested.append(socket.url))
        page.goto(url)
        self.wait_until_connected()
        self.state = page.get_by_role("status")

    def wait_until_connected(self):
        self.page.wait_for_function("window.socket?.connected")

    def view(self, name):
        self.page.get_by_role("tab", name=name).click()
        self.page.locator(f".view.{name.lower()} .panel").first.wait_for()

    def button(self, name):
        return self.page.get_by_role("button", name=name, exact=True)

    def field(self, label):
        return self.page.get_by_label(label, exact=True).filter(visible=True)

    def fill(self, texts):
        for label, text in texts.items():
            self.field(label).fill(text)

    def choose(self, label, option):
        self.page.locator(".q-select", has=self.page.get_by_label(label, exact=True)).click()
        self.page.get_by_role("option", name=option, exact=True).click()
        self.page.locator(".q-menu").wait_for(state="detached")  # closing, it takes the focus

    def shown(self, selector):
        return self.page.locator(selector).filter(visible=True)


def form(name="White tile", geometries="0:45\n45,0:45,90", wavelengths="500, 550, 600"):
    """Return the texts for a small scan, by the labels of their fields."""
    return {
        "Sample": name,
        "Size / mm": "50",
        "Thickness / mm": "10",
        "Geometries, one a line": geometries,
        "Wavelengths / nm": wavelengths,
    }
