import json

import lxml.html
import numpy as np
import pytest
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

import mfjax
from input_pipeline.benchmark import NUSCENES
from input_pipeline.scene import AgentClass
from input_pipeline.source import SceneJob, Source
from input_pipeline.store.writer import write_store
from mfjax.inference.export import export
from mfjax.reporting.compared_models import labelled
from mfjax.reporting.report import report
from tests.browser import chromium, open_page
from tests.helpers import make_scene, straight

MARKUP = "</script><script>document.title='ran'</script><img src=x onerror=alert(1)>"
IDS = ["<script>", "=1+1", "{{ 7 * 7 }} $x^$ 車"]
LONG = "W" * 150


def braking(speed_mps, aside_m):
    """Goes along +x, and stops dead at the present."""
    return np.minimum(straight(speed_mps, present_m=(5e5, 4e6 + aside_m)), (5e5, np.inf))


@pytest.fixture(scope="module")
def handmade(tmp_path_factory):
    """Scenes with no map, in which constant velocity's ADE is 3.25 s times the speed."""

    def job(number, frames):
        scene = make_scene(
            np.array([braking(number, 0), braking(12, 9), braking(1, -9)])[:, :frames],
            ids=IDS,
            classes=[AgentClass.CAR, AgentClass.BUS, AgentClass.PEDESTRIAN],
            id=f"{MARKUP}{number}",
            targets=[(0, 4), (1, 4)] if number == 1 else [(0, 4)],
            tags={"location": LONG if number == 6 else MARKUP},
        )
        return SceneJob(lambda: scene)

    splits = {"val": [job(n, 17) for n in range(1, 7)], "test": [job(1, 5)]}
    source, out = Source(benchmark=NUSCENES, splits=splits), tmp_path_factory.mktemp("made") / "d"
    return write_store(source, out, {"format": "csv", "source": None}, workers=1).path


@pytest.fixture(scope="module")
def full_page(simulated, tiny_run, tmp_path_factory):
    models = {"kalman-cv": "kalman-cv", "physics-oracle": "physics-oracle", "tiny": tiny_run}
    out = tmp_path_factory.mktemp("full")
    return report(models, data=simulated.path, split="val", out=out, adapt_steps=1)


@pytest.fixture(scope="module")
def bare_page(handmade, tmp_path_factory):
    models = {MARKUP + LONG: "constant-velocity"}
    return report(models, data=handmade, split="val", out=tmp_path_factory.mktemp("bare"))


@pytest.fixture(scope="module")
def browser():
    with chromium() as session:
        yield session


def section(page, name):
    return lxml.html.fromstring(page.read_text()).get_element_by_id(name)


def words(element):
    return " ".join(element.text_content().split())


def card(page, title):
    """Returns a card's figures and intervals, by group and model."""
    (table,) = lxml.html.fromstring(page.read_text()).xpath(
        "(//h4[starts-with(., $title)]/following-sibling::table)[1]", title=f"{title} ("
    )
    return {
        ("".join(body.xpath("tr[@class='group']//bdi/text()")), row.findtext(".//bdi")): (
            float(words(row[1]).replace("\N{MINUS SIGN}", "-")),
            words(row[2]),
        )
        for body in table
        for row in body.xpath("tr[td]")
    }


def test_figures_are_those_of_evaluate(full_page, simulated, tiny_run):
    options = {"data": simulated.path, "split": "val"}
    plain, adapted = (mfjax.evaluate(tiny_run, **options, adapt_steps=n) for n in (0, 1))
    for label, result in {"tiny": plain, "tiny, adapted": adapted}.items():
        for title, value in {
            "minADE₅": result["min_ade_5"],
            "minFDE₁₀": result["min_fde_10"],
            "Off-road rate": round(100 * result["off_road_rate"], 1),
        }.items():
            assert card(full_page, title)["", label][0] == pytest.approx(value, abs=0.0051)
    change = section(full_page, "adaptation").find_class("value")[1].text.replace("\u2212", "-")
    expected = 100 * (adapted["min_ade_5"] / plain["min_ade_5"] - 1)
    assert float(change) == pytest.approx(expected, abs=0.051)
    assert plain["targets_fingerprint"] in full_page.read_text()


def test_it_opens_on_a_verdict_that_leaves_out_the_oracle(full_page, simulated, tiny_run):
    options = {"data": simulated.path, "split": "val"}
    errors = {"kalman-cv": "kalman-cv", "tiny": tiny_run}
    errors = {name: mfjax.evaluate(each, **options)["min_ade_5"] for name, each in errors.items()}
    best, other = sorted(errors, key=errors.get)
    opening = section(full_page, "verdict")
    assert words(opening[0]) == (
        f"{best} has the lowest minADE₅, {errors[best]:.2f} m: "
        f"{1 - errors[best] / errors[other]:.0%} below {other}, on too few scenes to be sure."
    )
    assert len(opening.findall(".//img")) == 3


def test_a_verdict_claims_no_lead_where_there_is_none(handmade, bare_page, tmp_path):
    error_m = 3.25 * (21 + 12) / 7  # Six cars at 1 to 6 m/s, and the bus.
    alone = words(section(bare_page, "verdict")[0])
    assert alone == f"{MARKUP}{LONG} has a minADE₅ of {error_m:.2f} m."
    twins = {"one": "constant-velocity", "other": "constant-velocity"}
    page = report(twins, data=handmade, split="val", out=tmp_path)
    tie = words(section(page, "verdict")[0])
    assert tie == f"one has a minADE₅ of {error_m:.2f} m: level with other."


@pytest.mark.slow
def test_a_verdict_says_why_a_lead_is_unfair(simulated, tmp_path):
    models = ["constant-velocity", "general-small"]
    opening = section(report(models, data=simulated.path, split="train", out=tmp_path), "verdict")
    assert words(opening[0]).startswith("general-small † has a minADE₅ of")
    assert words(opening[0]).endswith("% below constant-velocity.")
    assert "It sees 3 s, and the benchmark allows 2 s." in words(opening[1])


def test_every_part_is_there_in_a_small_page(full_page):
    pictures = {"curves": 6, "calibration": 2, "training": 3, "scenes": 12, "attention": 6}
    for name, count in (pictures | {"adaptation": 2}).items():
        assert len(section(full_page, name).findall(".//img")) >= count, name
    assert "No breakdown by location" in words(section(full_page, "breakdowns"))
    assert not section(full_page, "metrics").xpath(".//tr[@class='best'][.//bdi='physics-oracle']")
    assert full_page.stat().st_size < 2e6


def test_breakdowns_and_worst_scenes_have_the_known_errors(bare_page):
    by_class = card(bare_page, "minADE₁ by class")
    (car, interval), bus = by_class["car", MARKUP + LONG], by_class["bus", MARKUP + LONG]
    low, high = map(float, interval.split(" to "))
    assert 3.25 < low < car == pytest.approx(3.25 * 3.5, abs=0.006)
    assert car < high < 3.25 * 6
    assert bus == (3.25 * 12, "")  # One scene gives no interval.
    assert card(bare_page, "minADE₁ by location")[LONG, MARKUP + LONG][0] == 3.25 * 6
    worst = [words(x) for x in section(bare_page, "scenes").findall(".//figcaption/span")[-3:]]
    assert worst == ["39.00 m", "19.50 m", "16.25 m"]


def test_the_animation_forecasts_every_agent_from_its_past_alone(bare_page):
    data = json.loads(section(bare_page, "scene").text)
    rows = zip(data["moments"], data["states"], data["models"][0]["forecasts"], strict=True)
    travel_dm = {
        state[0]: np.reshape(modes[0][1], (-1, 2)).sum(axis=0).tolist()
        for moment, state, (modes, _) in rows
        if moment == 0
    }
    assert (travel_dm[1], travel_dm[2]) == ([720, 0], [60, 0])  # The pedestrian is no target.


def test_a_part_that_cannot_be_given_says_so(bare_page):
    for name, line in {
        "metrics": "no drivable area",
        "curves": "No curves against k",
        "calibration": "no model here has more than one mode",
        "training": "physics models are not trained",
        "attention": "No attention over a map",
        "adaptation": "physics models have no weights",
        "animation": "states no uncertainty",
    }.items():
        assert line in words(section(bare_page, name))


def test_a_split_without_futures_or_a_map_still_shows_a_model(handmade, tiny_run, tmp_path):
    page = report(tiny_run, data=handmade, split="test", out=tmp_path)
    assert "nothing to score" in words(section(page, "metrics"))
    assert "It reads a map, and this data has none." in page.read_text()
    assert section(page, "attention").findall(".//img")
    assert json.loads(section(page, "scene").text)["times"]


def test_only_a_report_is_replaced(cli, handmade, bare_page, tmp_path):
    command = ("report", "constant-velocity", "--data", handmade, "--split=test", "--out", tmp_path)
    (page := tmp_path / "index.html").write_text("mine")
    status, _, error = cli(*command)
    assert (status, page.read_text()) == (1, "mine")
    assert "is not a report" in error
    page.write_bytes(bare_page.read_bytes())
    assert cli(*command)[0] == 0
    assert "nothing to score" in page.read_text()
    assert list(tmp_path.iterdir()) == [page]


def test_models_are_labelled_by_as_much_path_as_tells_them_apart():
    models = ["kalman-cv", "runs/a/best", "runs/b/best/", "runs/c", "kalman-cv"]
    assert list(labelled(models)) == ["kalman-cv", "a/best", "b/best", "c", "kalman-cv (2)"]


def test_too_many_models_are_refused(handmade, tmp_path):
    with pytest.raises(mfjax.InputError, match="1 to 12 models, not 13"):
        report(["constant-velocity"] * 13, data=handmade, split="val", out=tmp_path / "out")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("width", [320, 1280])
@pytest.mark.parametrize("name", ["full_page", "bare_page"])
def test_in_a_browser_it_is_offline_quiet_and_fits(browser, request, name, width):
    page = request.getfixturevalue(name)
    browser.get_log("performance")
    open_page(browser, page, width)
    overflowing = browser.execute_script("""
        const root = document.documentElement, found = new Set();
        for (const button of document.querySelectorAll(".choices button")) {
          button.click();
          for (const box of [root, ...document.querySelectorAll(".card, .panel, .player")])
            if (box.scrollWidth > box.clientWidth) found.add(box.outerHTML.slice(0, 99));
        }
        return [innerWidth, ...found];""")
    assert overflowing == [width]
    assert browser.execute_script("return [...document.images].every(i => i.naturalWidth > 0)")
    events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
    asked = {e["params"]["request"]["url"] for e in events if e["method"].endswith("WillBeSent")}
    assert {url for url in asked if not url.startswith("data:")} == {page.as_uri()}
    assert browser.get_log("browser") == []


def test_in_a_browser_ids_stay_text(browser, bare_page):
    open_page(browser, bare_page, 1280)
    text = browser.find_element(By.TAG_NAME, "body").text
    assert f"Car <script> in scene {MARKUP}6" in text
    assert f"Bus =1+1 in scene {MARKUP}1" in text
    assert browser.title == "Forecasts on nuscenes val"
    assert len(browser.find_elements(By.TAG_NAME, "script")) == 2
    assert not browser.find_elements(By.CSS_SELECTOR, "[onerror]")
    assert browser.get_log("browser") == []


def test_in_a_browser_the_scene_plays_and_obeys_its_controls(browser, full_page):
    open_page(browser, full_page, 600)
    canvas, play, slider, clock = browser.find_elements(
        By.CSS_SELECTOR, ".player :is(canvas, button, input, output)"
    )
    browser.execute_script("arguments[0].scrollIntoView()", canvas)
    WebDriverWait(browser, 60, 0.1).until(lambda _: clock.text not in ("", "0.0 s"))
    play.click()
    assert play.text == "Play"

    def picture():
        return browser.execute_script("return arguments[0].toDataURL()", canvas)

    pictures = {picture(), picture()}
    other_model = browser.find_elements(By.CSS_SELECTOR, "#animated button")[1]
    for control in (slider, other_model, canvas):
        control.click()
        pictures.add(picture())
    assert len(pictures) == 4
    assert "95% ellipses" in browser.find_element(By.ID, "animated").text
    assert browser.get_log("browser") == []


@pytest.mark.slow
def test_an_export_and_a_domain(simulated, tiny_run, tmp_path):
    exported = export(tiny_run, out=tmp_path / "export")
    options = {"data": simulated.path, "split": "train", "out": tmp_path}
    page = report([tiny_run, exported], **options, adapt_steps=1, support="domain")
    figures = card(page, "minADE₅")
    assert figures["", "export"] == figures["", tiny_run.name]
    assert "No training curves for export" in words(section(page, "training"))
    assert len(section(page, "attention").find_class("pane")) == 2
    assert "taken as a support for adaptation" in page.read_text()
    assert "its figures flatter it" in page.read_text()


@pytest.mark.slow
def test_every_data_set(samples, tiny_run, tmp_path):
    for name, store in samples.items():
        split = min(store.splits, key=lambda split: ("test" in split, len(store.select(split))))
        first = next(iter(store.select(split).entries.values())).id
        options = {"data": store.path, "split": split, "where": f"scene={first}"}
        page = report(["kalman-cv", tiny_run], **options, out=tmp_path / name)
        expected = mfjax.evaluate("kalman-cv", **options)["min_ade_1"]
        assert card(page, "minADE₁")["", "kalman-cv"][0] == pytest.approx(expected, abs=0.0051)
        assert page.stat().st_size < 3e6
