"""Headless Chromium, driven through its DevTools protocol."""

import base64
import contextlib
import itertools
import json
import re

from websockets.sync.client import connect

from testbed.processes import LOOPBACK, PATIENCE, Process, program, wait_until


class Tab:
    def __init__(self, websocket):
        self.events = []
        self._websocket = websocket
        self._ids = itertools.count()
        self._session = {}
        target = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", flatten=True, **target)
        for domain in ("Runtime", "Network", "Log"):
            self.call(f"{domain}.enable")

    def call(self, method, **params):
        request = {"id": next(self._ids), "method": method, "params": params, **self._session}
        self._websocket.send(json.dumps(request))
        while "id" not in (reply := json.loads(self._websocket.recv(3 * PATIENCE))):
            self.events.append(reply)
        assert "result" in reply, reply
        return reply["result"]

    def seen(self, method):
        return [event["params"] for event in self.events if event["method"] == method]

    def evaluate(self, script):
        reply = self.call(
            "Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True
        )
        assert "exceptionDetails" not in reply, reply
        return reply["result"].get("value")

    def texts(self, selector):
        """What a person sees of the elements that match."""
        matches = f"[...document.querySelectorAll({selector!r})]"
        return self.evaluate(f"{matches}.filter(e => e.checkVisibility()).map(e => e.textContent)")

    def wait_for(self, selector, pattern=""):
        def found():
            return any(re.search(pattern, text) for text in self.texts(selector))

        wait_until(found, lambda: f"{pattern!r} in {selector}: {self.texts('body')}")

    def click(self, selector):
        self.evaluate(f"document.querySelector({selector!r}).click()")

    def focus(self, selector):
        self.evaluate(f"document.querySelector({selector!r}).focus()")

    def press_enter(self):
        key = {"key": "Enter", "windowsVirtualKeyCode": 13}
        self.call("Input.dispatchKeyEvent", type="keyDown", text="\r", **key)
        self.call("Input.dispatchKeyEvent", type="keyUp", **key)

    def resize(self, width, height, scale=1):
        size = {"width": width, "height": height, "deviceScaleFactor": scale, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **size)

    def prefer(self, scheme):
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        self.call("Emulation.setEmulatedMedia", features=features)

    def screenshot(self):
        return base64.b64decode(self.call("Page.captureScreenshot")["data"])


def sign_in(tab, password):
    tab.wait_for("#sign-in")
    tab.call("Input.insertText", text=password)
    tab.click("#sign-in button")


def refresh(tab):
    """Poll now, as on coming back to the tab."""
    tab.evaluate("document.dispatchEvent(new Event('visibilitychange'))")


@contextlib.contextmanager
def open_tab(profile):
    with Process(
        *(program("chromium", "chromium"), "--headless", "--no-sandbox", "--disable-gpu"),
        *("--disable-background-networking", "--no-proxy-server", "--remote-debugging-port=0"),
        f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {LOOPBACK}",
        f"--user-data-dir={profile}",
        with_children=True,
    ) as chromium:
        url = wait_until(lambda: re.search(r"ws://\S+(?=\n)", chromium.log), "Chromium", 90)[0]
        with connect(url, proxy=None, max_size=None, ping_interval=None) as websocket:
            yield Tab(websocket)
