"""The reference that is generated from the code, and the site in a browser."""

import importlib
import json
import subprocess
import sys

import lxml.html
import pytest
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

import mfjax
from tests.browser import chromium, open_page
from tests.docs.pages import ROOT
from tests.released import record


@pytest.fixture
def sitegen(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "docs")
    return importlib.import_module("sitegen")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    pytest.importorskip("sphinx", reason="`make docs` installs it")
    out = tmp_path_factory.mktemp("site")
    flags = ["--quiet", "--fail-on-warning", "--conf-dir", ROOT / "docs"]
    subprocess.run([sys.executable, "-m", "sphinx", *flags, ROOT, out], check=True)
    return out


def test_every_public_method_and_property_has_a_docstring(sitegen):
    values = [getattr(space, name) for space in sitegen.api.namespaces() for name in space.__all__]
    members = {
        f"{cls.__name__}.{name}": member
        for cls in values
        if isinstance(cls, type)
        for name, member in sitegen.api.members(cls)
    }
    assert {"Forecaster.at_rate", "Forecaster.from_module", "Region.area_m2"} <= members.keys()
    assert not [name for name, member in members.items() if not member.__doc__]


def test_every_setting_is_explained(sitegen):
    unexplained = [
        f"{cls.__name__}.{field.name}"
        for *_, cls, fields in sitegen.settings.groups()
        for field in fields
        if field.name not in sitegen.settings.meanings(cls)
    ]
    assert not unexplained


@pytest.mark.slow
def test_the_reference_has_every_name_flag_and_setting(site):
    api, commands, settings = (
        lxml.html.parse(site / f"docs/reference/{name}.html").getroot()
        for name in ("api", "commands", "settings")
    )
    assert {f"mfjax.{name}" for name in mfjax.__all__} <= set(api.xpath("//dt/@id"))
    for command, flags in record.flags().items():
        text = commands.get_element_by_id(command).text_content()
        assert not [flag for flag in flags if flag not in text and flag != "--help"]
    listed = {term.text_content().partition(" = ")[0] for term in settings.iter("dt")}
    assert {"seed", "train.steps", "features.raster.layers", "model.decoder.anchors.count"} < listed


@pytest.mark.slow
def test_in_a_browser_every_page_is_offline_and_fits_a_phone(site):
    with chromium() as browser:
        for page in sorted(site.rglob("*.html")):
            open_page(browser, page, 360)
            assert browser.execute_script("return document.documentElement.scrollWidth") <= 360, (
                page
            )
            assert browser.execute_script("return [...document.images].every(i => i.naturalWidth)")
        browser.get(f"{(site / 'search.html').as_uri()}?q=meta_loss")
        found = WebDriverWait(browser, 60).until(
            lambda b: b.find_element(By.CSS_SELECTOR, ".search a")
        )
        assert "meta_loss" in found.text
        events = [
            json.loads(entry["message"])["message"] for entry in browser.get_log("performance")
        ]
    asked = {e["params"]["request"]["url"] for e in events if e["method"].endswith("WillBeSent")}
    assert not [url for url in asked if not url.startswith((site.as_uri(), "data:"))]
