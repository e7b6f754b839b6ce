"""Chromium and Firefox behind one interface, which acts as a finger, a mouse or a keyboard does."""

import base64
import io
import os
import shutil
from pathlib import Path

import pytest
from pypdf import PdfReader
from selenium import webdriver
from selenium.webdriver.common.actions.action_builder import ActionBuilder
from selenium.webdriver.common.actions.pointer_input import PointerInput
from selenium.webdriver.common.print_page_options import PrintOptions
from selenium.webdriver.support.select import Select

# Where .ci/run puts what Debian does not have.
TOOLS = Path(__file__).resolve().parents[2] / ".venv" / "browsers"
PATIENCE = 60  # seconds

CHROMIUM_FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--disable-dev-shm-usage",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--force-prefers-reduced-motion",
    "--disable-smooth-scrolling",
]
FIREFOX_PREFERENCES = {
    "app.normandy.enabled": False,
    "app.update.disabledForTesting": True,
    "browser.region.update.enabled": False,
    "browser.safebrowsing.malware.enabled": False,
    "browser.safebrowsing.phishing.enabled": False,
    "datareporting.healthreport.uploadEnabled": False,
    "datareporting.policy.dataSubmissionEnabled": False,
    "extensions.update.enabled": False,
    "media.gmp-manager.updateEnabled": False,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "network.dns.disabled": True,
    "network.trr.mode": 5,
    "toolkit.telemetry.enabled": False,
    "dom.ipc.processPrelaunch.enabled": False,
    "general.smoothScroll": False,
    "ui.prefersReducedMotion": 1,
}
# The page's policy forbids every request, so an attempt at one is heard as a violation.
LISTEN = """() => {
  window.faults = [];
  addEventListener("error", (event) => faults.push(event.message));
  addEventListener("securitypolicyviolation", (event) => faults.push(event.blockedURI));
}"""


def missing(what):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what}; .ci/run installs it")


def program(*names):
    path = os.pathsep.join([os.environ.get("PATH", ""), str(TOOLS / "geckodriver" / "bin")])
    found = next(filter(None, (shutil.which(name, path=path) for name in names)), None)
    return found or missing(f"{names[0]} is not on PATH")


def start(name):
    """A headless browser. Its driver is named, so Selenium downloads none."""
    if name == "chromium":
        options = webdriver.ChromeOptions()
        options.binary_location = program("chromium", "chromium-browser")
        root = hasattr(os, "geteuid") and os.geteuid() == 0
        options.arguments.extend(CHROMIUM_FLAGS + ["--no-sandbox"] * root)
        options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
        launch, service = webdriver.Chrome, webdriver.ChromeService(program("chromedriver"))
    else:
        options = webdriver.FirefoxOptions()
        options.binary_location = program("firefox-esr", "firefox")
        options.add_argument("-headless")
        options.preferences.update(FIREFOX_PREFERENCES)
        launch, service = webdriver.Firefox, webdriver.FirefoxService(program("geckodriver"))
    options.enable_bidi = True
    driver = launch(options=options, service=service)
    driver.set_script_timeout(PATIENCE)
    driver.set_window_size(1300, 1100)
    driver.script.add_preload_script(LISTEN)
    if name == "chromium":
        driver.get_log("browser")  # The driver's own greeting.
    return driver


class Page:
    """The open page. Elements are named by CSS selectors."""

    def __init__(self, driver):
        self.driver, self.run = driver, driver.execute_script

    def open(self, path, width):
        self.driver.browsing_context.set_viewport(
            context=self.driver.current_window_handle, viewport={"width": width, "height": 800}
        )
        self.driver.get(path.as_uri())
        return self

    def faults(self):
        """Errors, requests, and in Chromium anything on the console."""
        console = self.driver.get_log("browser") if self.driver.name == "chrome" else []
        return self.run("return faults") + console

    def each(self, selector, expression):
        """A JavaScript expression of `node`, for each element."""
        nodes = "[...document.querySelectorAll(arguments[0])]"
        return self.run(f"return {nodes}.map((node) => {expression})", selector)

    def one(self, selector, expression):
        (value,) = self.each(selector, expression)
        return value

    def count(self, selector):
        return len(self.each(selector, "0"))

    def texts(self, selector):
        """The text of the elements that are shown."""
        texts = self.each(selector, "node.checkVisibility() ? node.innerText : null")
        return [text for text in texts if text is not None]

    def text(self, selector):
        return "".join(self.texts(selector))

    def in_view(self, selector):
        box = self.one(selector, "node.getBoundingClientRect().toJSON()")
        return box["height"] > 0 and box["top"] > -1 and box["bottom"] < 801

    def settle(self):
        """Wait until what has happened is drawn."""
        self.run("return new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")

    def _point(self, kind, selector, press, beside=0):
        x, y = self.run(
            """const node = document.querySelector(arguments[0]);
            node.scrollIntoView({ block: "center" });
            const { x, y, width, height } = node.getBoundingClientRect();
            return [x + width / 2, y + height / 2];""",
            selector,
        )
        self.settle()
        actions = ActionBuilder(self.driver, mouse=PointerInput(kind, kind), duration=0)
        actions.pointer_action.move_to_location(round(x + beside), round(y))
        if press:
            actions.pointer_action.pointer_down().pointer_up()
        actions.perform()

    def hover(self, selector):
        self._point("mouse", selector, False)

    def click(self, selector):
        self._point("mouse", selector, True)

    def tap(self, selector, beside=0):
        self._point("touch", selector, True, beside)

    def press(self, *keys):
        webdriver.ActionChains(self.driver, duration=0).send_keys(*keys).perform()

    def focused(self, selector):
        return self.run("return document.activeElement.matches(arguments[0])", selector)

    def fill(self, selector, text):
        self.one(selector, "(node.focus(), node.select())")
        self.press(text or webdriver.Keys.BACKSPACE)

    def select(self, selector, label):
        Select(self.driver.find_element("css selector", selector)).select_by_visible_text(label)

    def pdf(self):
        options = PrintOptions()
        options.page_width, options.page_height = 21.0, 29.7
        return base64.b64decode(self.driver.print_page(options))

    def printed(self):
        """The text of each sheet of A4, from top to bottom, with single spaces."""
        sheets = PdfReader(io.BytesIO(self.pdf())).pages
        return [" ".join(sheet.extract_text().split()) for sheet in sheets]

    def violations(self):
        """What axe-core finds, as (impact, rule, the first element)."""
        axe = TOOLS / "node_modules" / "axe-core" / "axe.min.js"
        if not axe.is_file():
            missing(f"axe-core is not in {TOOLS}")
        found = self.run(
            axe.read_text(encoding="utf-8")
            + """;return window.axe.run({ preload: false, resultTypes: ["violations"] }).then(
              ({ violations }) => violations.map((v) => [v.impact, v.id, v.nodes[0].html]))"""
        )
        return [tuple(violation) for violation in found]
