"""The viewer's page in headless Chromium, used as a person would use it."""

import shutil
from contextlib import closing, contextmanager
from urllib.parse import urlsplit

import cv2
import numpy as np
import torch
from playwright.sync_api import expect, sync_playwright

from splathloc.viewer.page import Page
from splathloc.viewer.web import serving

_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--enable-unsafe-swiftshader",
    "--no-first-run",
]
_PATIENCE = 60_000  # ms; WebGL runs in software
_HIDE_NOTICES = ".mantine-Notifications-root { display: none }"  # that of software WebGL covers the view
_RECORD_BLOCKED = """window.blocked = [];
addEventListener("securitypolicyviolation", (event) => blocked.push(event.blockedURI));"""

# viser redraws an idle scene every second, which takes a whole core. So it draws only for a screenshot.
_DRAW_ON_REQUEST = """window.drawing = false;
for (const name of ["drawArrays", "drawElements", "drawArraysInstanced", "drawElementsInstanced"]) {
  const draw = WebGL2RenderingContext.prototype[name];
  WebGL2RenderingContext.prototype[name] = function (...given) {
    if (!drawing) return;
    window.drawn = true;
    draw.apply(this, given);
  };
}"""


def on_screen(colours):
    """(..., 3) after the ACES tone mapping of three.js, which viser applies to lines."""
    into = [[0.597, 0.076, 0.028], [0.355, 0.908, 0.134], [0.048, 0.016, 0.838]]
    back = [[1.605, -0.102, -0.003], [-0.531, 1.108, -0.073], [-0.074, -0.006, 1.076]]
    light = (np.array(colours) / 255) ** 2.2 / 0.6 @ into
    curve = light * (light + 0.0246) / (light * (0.984 * light + 0.433) + 0.238)
    return 255 * (curve @ back).clip(0, 1) ** (1 / 2.2)


def find_chromium():
    return shutil.which("chromium") or shutil.which("chromium-browser")


@contextmanager
def chromium(*flags):
    expect.set_options(timeout=_PATIENCE)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_chromium(), args=[*_FLAGS, *flags])
        try:
            yield browser
        finally:
            browser.close()


@contextmanager
def viewing(browser, folder, *, on_loopback=True, **options):
    """The page is served by this process, and follows the files only when the test says so."""
    with serving("127.0.0.1", 0) as web:
        web.on_loopback = on_loopback
        page = Page(web, folder, torch.device("cpu"), **options)
        with closing(page), Tab(browser, f"http://127.0.0.1:{web.get_port()}") as tab:
            yield tab, web, page
            assert not tab.errors


class Tab:
    def __init__(self, browser, url, width=760, height=480):
        self.page = browser.new_page(viewport={"width": width, "height": height})
        self.page.set_default_timeout(_PATIENCE)
        self.page.add_init_script(_RECORD_BLOCKED + _DRAW_ON_REQUEST)
        self.urls, self.errors = [], []
        self.page.context.on("request", lambda request: self.urls.append(request.url))
        self.page.on("websocket", lambda socket: self.urls.append(socket.url))
        self.page.on("pageerror", lambda error: self.errors.append(error))
        self.page.goto(f"{url}/?fixedDpr=1")
        self.sees("Scale, origin and floor")
        self.page.add_style_tag(content=_HIDE_NOTICES)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.page.context.close()

    @property
    def hosts(self):
        return {urlsplit(url).hostname for url in self.urls if not url.startswith(("blob:", "data:"))}

    def sees(self, text):
        expect(self.page.get_by_text(text).first).to_be_visible()

    def lacks(self, text):
        expect(self.page.get_by_text(text)).to_have_count(0)

    def fact(self, label):
        return self.page.locator(f"th:text-is('{label}') + td").inner_text()

    def press(self, label):
        self.page.get_by_role("button", name=label, exact=True).click()

    def field(self, label):
        """viser does not tie a text field to its label."""
        return self.page.locator(f"xpath=//label[.='{label}']/../../..//input").first

    def open(self, folder):
        self.page.get_by_text(folder, exact=True).click()

    def drop(self, *paths):
        """As from a file manager: the browser itself makes the events."""
        devtools = self.page.context.new_cdp_session(self.page)
        data = {"items": [], "files": list(map(str, paths)), "dragOperationsMask": 1}
        for kind in ("dragEnter", "dragOver", "drop"):
            devtools.send("Input.dispatchDragEvent", {"type": kind, "x": 100, "y": 200, "data": data})

    def canvas(self):
        return self.page.locator("canvas").first.bounding_box()

    def screenshot(self, **options):
        self.page.evaluate("drawing = true; drawn = false")
        self.page.wait_for_function("drawn")
        png = self.page.screenshot(**options)
        self.page.evaluate("drawing = false")
        return png

    def pixels(self):
        """(H, W, 3) RGB of the 3D view."""
        png = self.screenshot(clip=self.canvas())
        return cv2.imdecode(np.frombuffer(png, np.uint8), cv2.IMREAD_COLOR_RGB)

    def paints(self, colour):
        """Whether a line of this colour is in view."""
        return (np.abs(self.pixels() - on_screen(colour)).max(2) < 20).sum() > 20
