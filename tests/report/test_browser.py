"""The page in headless Chromium. Any console message or request fails the test that caused it."""

import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from posstend_jax.report import payload, write_report
from posstend_jax.results.preparation import prepare
from tests.report.examples import HOSTILE, example, squares
from tests.results.by_hand import with_events

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE_MS = 300_000


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=chromium, args=QUIET, timeout=PATIENCE_MS
        )
        yield browser
        browser.close()


@pytest.fixture
def show(browser, tmp_path):
    page, events = browser.new_page(reduced_motion="reduce"), []
    page.set_default_timeout(PATIENCE_MS)
    path = tmp_path / "report.html"
    page.on("console", lambda message: events.append(message.text))
    page.on("pageerror", lambda error: events.append(str(error)))
    page.on("request", lambda request: events.append(request.url))

    def show(result, width=1200, **options):
        write_report(result, path, **options)
        page.set_viewport_size({"width": width, "height": 900})
        page.goto(path.as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") == width
        return page

    yield show
    page.close()
    assert events == [path.as_uri()]


def column(page, number):
    return page.locator(f"#hotspots tbody tr:visible td:nth-child({number})").all_inner_texts()


def test_the_table_sorts_by_number_and_by_name(show):
    page = show(example())
    assert page.locator("#chart .mark").count() == 2
    assert column(page, 4) == ["400", "150", "90"]
    page.locator("#hotspots").get_by_role("button", name="Observed").click()
    page.locator("#hotspots").get_by_role("button", name="Observed").click()
    assert column(page, 4) == ["90", "150", "400"]
    page.locator("#hotspots").get_by_role("button", name="Category").click()
    assert column(page, 2) == ["Measles", "Mumps", "Pertussis"]


def test_a_row_shows_its_series_and_its_period(show):
    page = show(example())
    assert page.locator("#period-status").inner_text() == "Alarm in 2009, with 1 hot-spot."
    page.locator("#hotspots").get_by_text("Maryland").click()
    card = page.locator("#series .chosen")
    assert card.locator("figcaption").inner_text() == "Maryland, Measles"
    assert card.locator(".band").count() == card.locator(".mark").count() == 1
    assert page.locator("#period-status").inner_text() == "Alarm in 2011, with 2 hot-spots."
    assert page.locator("#map .hot").count() == page.locator("#heat .hot").count() == 2
    page.select_option("#category", label="Measles")
    page.locator("#map .hot").hover()
    assert "Maryland, Measles\n90 observed, 30 expected" in page.locator("#tip").inner_text()
    assert page.locator("#map .hot").get_attribute("fill") == "#b92b1b"
    page.select_option("#period", label="2013")
    assert page.locator("#heat .missing").count() == 1 and page.locator("#later").is_disabled()
    page.fill("#find", "dakota")
    assert page.locator("#heat tbody tr").count() == 2


def test_a_page_cut_to_size_still_filters_and_pages(show, monkeypatch):
    monkeypatch.setattr(payload, "SERIES_BYTES", 3000)
    monkeypatch.setattr(payload, "SLICE_BYTES", 1000)
    spikes = [(i, i % 3, 7 + i % 5, 100 + i) for i in range(1, 30)]
    page = show(example([f"Ward {i}" for i in range(130)], spikes=spikes))
    assert page.locator("#period option").count() == 2
    page.fill("#filter", "mumps 2008")
    assert column(page, 1) == ["Ward 16", "Ward 1"]
    page.locator("#hotspots tbody tr:visible").last.click()  # neither its series nor year is held
    assert page.locator("#absent").is_visible()
    page.click("#more-series")
    assert 6 < page.locator("#series figure").count() < 29
    page.click("#more-places")
    assert page.locator("#heat tbody tr").count() == 130
    page.locator("#heat td").last.hover()
    assert "Score about" in page.locator("#tip").inner_text()


def test_no_alarm_one_category_and_no_map_on_a_phone(show):
    page = show(example(["North", "South"], ["all"], periods=5, baseline=4, spikes=()), width=360)
    assert page.locator("h1").inner_text() == "Now, in 2004, no event is going on."
    assert page.locator("#chart .point").count() == 1 and not page.locator(".mark, #map").count()
    assert page.locator("#series figcaption").all_inner_texts() == ["South"]
    assert "No map is known" in page.locator("#where").inner_text()
    assert "NaN" not in page.locator("main").inner_html()


@pytest.mark.parametrize("known", ["geojson", "coordinates"])
def test_choosing_an_event_outlines_it_and_plots_its_total(show, known):
    result = example(HOSTILE, HOSTILE[:2], spikes=[(1, 1, 9, 400), (3, 1, 9, 200), (0, 0, 13, 90)])
    result = with_events(
        result,
        {"kind": "cluster", "locations": (1, 3), "start": 8, "end": 11},
        {"category": 0, "locations": (0,), "start": 12, "end": 13, "ongoing": True},
    )
    places = squares(HOSTILE) if known == "geojson" else np.arange(10).reshape(5, 2)
    result = replace(result, geography=prepare(result.table, **{known: places}).geography)
    page = show(result, width=360 if known == "geojson" else 1200)

    def outlined():
        return page.locator("#event-map .member title").all_text_contents()

    assert HOSTILE[0] in page.locator("h1").inner_text() and outlined() == [HOSTILE[0]]
    page.locator("#earlier-events tbody tr").click()
    assert outlined() == [HOSTILE[1], HOSTILE[3]] and page.locator("#event-map path").count() == 5
    stroke = "node => getComputedStyle(node).strokeWidth"
    assert page.locator("#event-map .member").first.evaluate(stroke) == "2px"
    for name in ("#event-title", "#event-story", "#earlier-events"):
        assert f"{HOSTILE[1]} and {HOSTILE[3]}" in page.locator(name).inner_text()
    assert page.locator("#event-plot").locator(".line, .expected, .span").count() == 3
    page.locator("#event-plot .mark").hover(force=True)
    assert page.locator("#tip").inner_text() == "2009\n600 observed, 60 expected"
    assert page.locator("#period").input_value() == "9"
    assert page.locator("script").count() == 2 and not page.locator("img").count()


def test_hostile_labels_stay_text(show):
    labels = (*HOSTILE, "x" * 3000)
    spikes = [(i, i, 8, 200 - i) for i in range(len(labels))]
    source = {HOSTILE[0]: HOSTILE[1]}
    result = example(labels, labels, spikes=spikes, notes=labels, warnings=labels, source=source)
    page = show(result, width=360, geojson=squares(labels))
    assert page.title().startswith("Hot-spot report")
    assert page.locator("script").count() == 2 and not page.locator("img").count()
    assert HOSTILE[0] in page.locator("header").inner_text()
    assert column(page, 1)[:5] == list(HOSTILE)
    assert page.locator("#heat tbody th").all_text_contents()[:5] == list(HOSTILE)
    assert page.locator("#map .hot").count() == 6
