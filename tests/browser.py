"""Debian's Chromium, driven by Selenium, with nothing fetched and no way out to the network."""

import contextlib
import os
import shutil

import pytest
from selenium import webdriver

_FLAGS = (
    "--headless=new",
    "--no-sandbox",  # It cannot start as root with one.
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--remote-debugging-pipe",
    # No name or address resolves, so neither a page nor the browser's own services reach any.
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-domain-reliability",
    "--disable-sync",
    "--disable-features=MediaRouter,OptimizationHints,NetworkTimeServiceQuerying",
    "--no-pings",
)


@contextlib.contextmanager
def chromium():
    browser, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (browser and driver):
        stop = pytest.fail if os.environ.get("MFJAX_REQUIRE_BROWSER") else pytest.skip
        stop("It needs a browser: apt-get install chromium chromium-driver")
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    for flag in _FLAGS:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with pytest.MonkeyPatch.context() as patch:
        # With the driver's path given, Selenium Manager never runs. These hold it if it does.
        patch.setenv("SE_OFFLINE", "true")
        patch.setenv("SE_AVOID_STATS", "true")
        with webdriver.Chrome(options, webdriver.ChromeService(driver)) as session:
            session.set_network_conditions(offline=True, latency=0, throughput=0)
            yield session


def open_page(session, path, width, height=900):
    """A window cannot be made as narrow as a phone's, so its size is emulated."""
    size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    session.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    session.get(path.resolve().as_uri())
