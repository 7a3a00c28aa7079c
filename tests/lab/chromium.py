"""Headless Chromium on a test host, driven over WebDriver."""

import base64
import http.client
import json
import os
import shutil

from tests.lab.needs import need_programs

PORT = 9515
FLAGS = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
FLAGS += ["--disable-background-networking", "--disable-component-update", "--disable-dev-shm-usage"]


class Chromium:
    def __init__(self, host, size=(1280, 900)):
        need_programs("chromium", "chromedriver")
        self._host = host
        self._path = "/session"
        host.spawn("chromedriver", f"--port={PORT}").wait_for("started successfully")
        flags = [*FLAGS, f"--window-size={size[0]},{size[1]}", *["--no-sandbox"] * (os.geteuid() == 0)]
        capabilities = {
            "goog:chromeOptions": {"binary": shutil.which("chromium"), "args": flags},
            "goog:loggingPrefs": {"browser": "ALL"},
        }
        self._path += "/" + self._call("POST", "", capabilities={"alwaysMatch": capabilities})["sessionId"]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._call("DELETE", "")

    def open(self, url):
        self._call("POST", "/url", url=url)

    def texts(self, selector):
        script = "return [...document.querySelectorAll(arguments[0])].map((node) => node.textContent)"
        return self._call("POST", "/execute/sync", script=script, args=[selector])

    def run(self, script):
        return self._call("POST", "/execute/sync", script=script, args=[])

    def resize(self, width, height, scale=1):
        """As a phone's screen, which may be narrower than any window."""
        screen = {"width": width, "height": height, "deviceScaleFactor": scale, "mobile": width < 600}
        self._call("POST", "/goog/cdp/execute", cmd="Emulation.setDeviceMetricsOverride", params=screen)

    def type(self, selector, text):
        (element,) = self._call("POST", "/element", using="css selector", value=selector).values()
        self._call("POST", f"/element/{element}/clear")
        self._call("POST", f"/element/{element}/value", text=text)

    def press(self, selector, keys):
        (element,) = self._call("POST", "/element", using="css selector", value=selector).values()
        self._call("POST", f"/element/{element}/value", text=keys)

    def console(self):
        return [entry["message"] for entry in self._call("POST", "/se/log", type="browser")]

    def screenshot(self):
        return base64.b64decode(self._call("GET", "/screenshot"))

    def _call(self, method, path, **body):
        def request():
            connection = http.client.HTTPConnection("127.0.0.1", PORT, timeout=120)
            connection.request(method, self._path + path, json.dumps(body) if method == "POST" else None)
            response = connection.getresponse()
            value = json.load(response)["value"]
            connection.close()
            assert response.status == 200, value
            return value

        return self._host.call(request)
