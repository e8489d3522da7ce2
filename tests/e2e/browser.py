"""Headless Chromium, driven by keys alone."""

import json
import os
import shutil
from pathlib import Path

import pytest
from selenium import webdriver
from selenium.common.exceptions import StaleElementReferenceException
from selenium.webdriver.chrome.service import Service
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

from processes import HOST, wait_until

FLAGS = ("--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage", "--window-size=1280,1000",
         "--disable-background-networking", "--disable-component-update", "--no-proxy-server", "--lang=en-GB",
         "--hide-scrollbars", f"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE {HOST}")


class Browser:
    def __init__(self):
        if not shutil.which("chromedriver"):
            pytest.skip("chromium-driver is not installed")
        options = webdriver.ChromeOptions()
        for flag in FLAGS:
            options.add_argument(flag)
        options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
        self.driver = webdriver.Chrome(service=Service(shutil.which("chromedriver")), options=options)

    def all(self, selector):
        return self.driver.find_elements(By.CSS_SELECTOR, selector)

    def text(self, selector="body"):
        return self.driver.execute_script(
            "return [...document.querySelectorAll(arguments[0])].map(each => each.innerText).join('\\n')", selector)

    def card(self, title):
        return self.text(f"section[aria-label='{title}']")

    def sees(self, words, selector="body"):
        try:
            wait_until(lambda: words in self.text(selector), pause=0.1)
        except AssertionError:
            raise AssertionError(f"no {words!r} in {selector}; the page is:\n{self.text()}") from None

    def press(self, *keys):
        webdriver.ActionChains(self.driver, duration=0).send_keys(*keys).perform()

    def focused(self):
        try:
            return self.driver.switch_to.active_element.accessible_name
        except StaleElementReferenceException:
            return ""

    def tab_to(self, name):
        wait_until(lambda: self.focused() == name or self.press(Keys.TAB), f"the focus to reach {name}", pause=0)

    def use(self, name):
        self.tab_to(name)
        self.press(Keys.ENTER)

    def submit(self, *keys):
        self.press(*keys, Keys.ENTER)
        wait_until(lambda: not self.all("dialog") or self.text("dialog [role=alert]"))
        assert not self.all("dialog"), self.text("dialog")

    def requested_urls(self):
        events = (json.loads(entry["message"])["message"] for entry in self.driver.get_log("performance"))
        return [event["params"]["request"]["url"] for event in events if event["method"] == "Network.requestWillBeSent"]

    def errors(self):
        """Without those for a refusal by the manager."""
        return [entry for entry in self.driver.get_log("browser") if entry["source"] != "network"]

    def photograph(self, name):
        if folder := os.environ.get("DROVER_SCREENSHOTS"):
            height = self.driver.execute_script("return document.body.scrollHeight + outerHeight - innerHeight")
            self.driver.set_window_size(1280, max(height, 700))
            self.driver.save_screenshot(str(Path(folder, f"{name}.png")))
