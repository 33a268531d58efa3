"""A report in headless Chromium."""

import os
import shutil

import pytest
from scenes import hostile_sequence
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

import upsweep

pytestmark = pytest.mark.services
FLAGS = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync"
)


@pytest.fixture
def browser(tmp_path):
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium and chromedriver are not on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in [*FLAGS.split(), f"user-data-dir={tmp_path / 'profile'}", *["no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


def test_the_slider_turns_the_maps_and_names_stay_text(browser, tmp_path):
    upsweep.report(hostile_sequence(tmp_path), page := tmp_path / "a.html")
    browser.get(page.as_uri())

    def shown():
        return [frame.is_displayed() for frame in browser.find_elements(By.CSS_SELECTOR, ".frame img")]

    assert shown() == [True, False, False]
    browser.find_element(By.ID, "step").send_keys(Keys.RIGHT, Keys.RIGHT)
    assert shown() == [False, False, True]
    assert browser.find_element(By.ID, "when").text == "2022-01-03 12:00"
    assert browser.title == browser.find_element(By.TAG_NAME, "h1").text
    assert browser.title.startswith("</title></td><script>")
    assert all(image.get_property("naturalWidth") > 300 for image in browser.find_elements(By.TAG_NAME, "img"))
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert not browser.get_log("browser")
