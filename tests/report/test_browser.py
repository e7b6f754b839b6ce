"""The page as its readers use it, in Chromium and in Firefox. An error or a request fails a test.

The tests share one file so that each browser starts once.
"""

import re
from dataclasses import replace

import numpy as np
import pytest
from selenium.webdriver import Keys

from posstend_jax.report import payload, write_report
from posstend_jax.results.preparation import prepare
from tests.report.browsers import Page, start
from tests.report.examples import HOSTILE, example, squares
from tests.results.by_hand import with_events

DESKTOP, PHONE = 1200, 390
WARDS = ("Ward D", "Ward D2", "Ward G3", "Ward 1", "Ward 16", "Saint-Étienne", "東京都新宿区")
ORGANISMS = ("Clostridioides difficile", "Norovirus")


@pytest.fixture(scope="module", params=["chromium", "firefox"])
def browser(request):
    driver = start(request.param)
    yield Page(driver)
    driver.quit()


@pytest.fixture
def show(browser, tmp_path):
    def show(result, width=DESKTOP, **options):
        write_report(result, tmp_path / "report.html", **options)
        browser.open(tmp_path / "report.html", width)
        assert browser.run("return innerWidth") == width
        assert browser.one("html", "node.scrollWidth - node.clientWidth") == 0
        return browser

    yield show
    assert browser.faults() == []


def wards(spikes=20):
    """Daily counts at points on a map, with a warning, earlier events and one going on."""
    cells = [(i % 7, i // 7 % 2, 6 + i // 2, 1_234_500 - 1000 * i) for i in range(spikes)]
    periods = 8 + spikes // 2
    times = tuple(str(np.datetime64("2026-12-17") - n) for n in range(periods - 1, -1, -1))
    cells.append((2, 1, periods - 1, 90))
    fields = {"times": times, "calendar": "day", "warnings": ("Counts look cumulative.",)}
    result = example(WARDS, ORGANISMS, periods, spikes=cells, **fields)
    points = 1000.0 * np.array([divmod(i, 3) for i in range(7)])
    return replace(result, geography=prepare(result.table, coordinates=points).geography)


def column(page, number):
    return page.texts(f"#hotspots tbody td:nth-child({number})")


def test_sorting_is_by_number_or_by_name_and_returns_to_the_top(show):
    page = show(wards())
    observed = column(page, 4)
    assert observed[0] == "1,234,500" and observed[-1] == "90"
    page.click("#hotspots th:nth-child(4)")
    assert page.one(".scroll:has(#hotspots)", "(node.scrollTop = 200, node.scrollTop)") == 200
    page.click("#hotspots th:nth-child(4)")
    assert column(page, 4) == observed[::-1]
    assert page.one(".scroll:has(#hotspots)", "node.scrollTop") == 0
    page.click("#hotspots th:nth-child(2)")
    assert column(page, 2) == [ORGANISMS[0]] * 13 + [ORGANISMS[1]] * 8


def test_the_filter_and_the_search_match_names_and_not_their_letters(show):
    page = show(wards())
    for query, kept in {
        "Ward D": {"Ward D", "Ward D2"},
        "ward 1": {"Ward 1", "Ward 16"},
        "ward 1, noro": {"Ward 1"},
        "virus 12-17": {"Ward G3"},
        "saint etienne": {"Saint-Étienne"},
        "新宿": {"東京都新宿区"},
        "Ward R": set(),
    }.items():
        page.fill("#filter", query)
        assert set(column(page, 1)) == kept, query
    assert page.text("#row-count") == "0 of 21 rows"
    page.fill("#find", "ward d")
    assert set(page.texts("#heat tbody th")) == {"Ward D", "Ward D2"}


def test_a_choice_shows_the_whole_of_its_period(show):
    page = show(example())
    assert "in 2013" in page.text("h1") and page.text("#period-status") == "No alarm in 2013."
    assert page.count("#heat .missing") == 1 and page.count("#chart .mark") == 2
    for table in ("#earlier-events", "#hotspots"):
        page.select("#period", "2009 – alarm")
        page.select("#category", "Measles")
        page.fill("#find", "dakota")
        assert page.count("#heat tbody tr") == 2 and not page.count("#where .hot")
        assert page.text("#map-note") == "This choice of category hides 1 hot-spot."
        assert page.text("#heat-note") == "This search hides 1 hot-spot."
        page.click(f"{table} tbody tr:last-child")
        assert page.text("#period-status") == "Alarm in 2011, with 2 hot-spots."
        assert page.count("#map .hot") == page.count("#heat .hot") == 2
        assert not page.text("#where .caution")
    assert page.text("#series .chosen figcaption") == "Maryland, Measles"
    assert page.count("#series .chosen .band") == page.count("#series .chosen .mark") == 1
    page.select("#category", "Measles")
    page.hover("#map .hot")
    assert "Maryland, Measles\n90 observed, 30 expected" in page.text("#tip")
    assert page.one("#map .hot", "node.getAttribute('fill')") == "#b92b1b"


def test_a_keyboard_reaches_everything_in_few_presses(show):
    page = show(wards(60))

    def tab_to(selector):
        for presses in range(1, 12):
            page.press(Keys.TAB)
            if page.focused(selector):
                return presses
        pytest.fail(f"Tab did not reach {selector}")

    presses = tab_to("#earlier-events tbody tr")
    page.press(Keys.DOWN, Keys.SPACE)
    assert page.text("#event-title").startswith("Event 2:") and page.in_view("#event-title")
    assert page.focused("[aria-selected=true]") and page.count("#events .chosen") == 1
    page.press(Keys.END)
    assert page.focused("tr:last-child") and page.in_view(":focus")
    page.press(Keys.UP, Keys.ENTER)
    assert page.text("#event-title").startswith("Event 59:")

    presses += tab_to("#chart")
    page.press(Keys.LEFT, Keys.LEFT, Keys.ENTER)
    assert page.text("#tip") == "2026-12-15\nCUSUM 9\nAlarm"
    assert page.text("#period-status") == "Alarm on 2026-12-15, with 2 hot-spots."

    presses += tab_to("#filter")
    page.press("ward g")
    presses += tab_to("#hotspots button")
    page.press(Keys.RIGHT, Keys.RIGHT, Keys.RIGHT, Keys.SPACE, Keys.SPACE)
    presses += tab_to("#hotspots tbody tr")
    assert page.one(":focus", "node.cells[3].innerText") == "90"
    page.press(Keys.SPACE)
    assert page.text("#series .chosen figcaption") == "Ward G3, Norovirus"

    presses += tab_to("#series-location")
    page.press("Sa")
    presses += tab_to("#series-category")
    page.press(Keys.UP)
    assert page.text("#series .chosen figcaption") == f"Saint-Étienne, {ORGANISMS[0]}"
    presses += tab_to("#later")
    assert page.one("#later", "node.ariaDisabled") == "true"
    assert presses + tab_to("#find") <= 20  # with 122 rows on the way


def test_a_finger_reaches_everything_on_a_phone(show):
    page = show(wards(4), PHONE)
    page.tap("#earlier-events tbody tr:nth-child(2)")
    assert "Ward D2" in page.text("#event-title") and page.in_view("#event-title")
    page.tap("#event-map .member", beside=15)
    assert page.text("#tip") == "Ward D2"
    page.run("scrollBy(0, 60)")
    page.settle()
    assert not page.text("#tip")
    page.tap("#event-plot .mark")
    assert page.text("#tip") == "2026-12-14\n1,233,500 observed, 30 expected"
    page.tap("#hotspots tbody tr")
    assert page.text("#series .chosen figcaption") == f"Ward D, {ORGANISMS[0]}"

    page.tap("#map path:not(.hot)", beside=15)
    assert page.text("#tip").startswith("Ward G3, ") and page.in_view("#cell")
    assert page.text("#cell-text") == page.text("#tip")
    page.tap("#heat tbody tr:last-child td:last-child")
    name = f"{page.texts('#heat tbody th')[-1]}, Norovirus"
    page.tap("#cell-history")
    assert page.text("#series .chosen figcaption") == name and page.in_view("#series .chosen")
    assert not page.count("#series .chosen .mark")

    page.select("#series-location", "Ward 16")
    assert page.text("#series .chosen figcaption") == "Ward 16, Norovirus"


@pytest.mark.parametrize("width", [320, PHONE, 961, 1151])
def test_every_cell_of_a_table_is_whole(show, width):
    # A watch's table is the widest, since it adds a status.
    wide = {"kind": "scattered", "status": "continuing", "locations": (0, 5, 6), "end": 7}
    result = with_events(wards(4), wide, wide | {"ongoing": True})
    changes = {"headline": "Nothing is new.", "table": "", "changes": [], "anything_new": False}
    page = show(replace(result, changes=changes), width)
    whole = """{
      const text = document.createRange(), frame = node.closest(".scroll");
      text.selectNodeContents(node);
      const { left, right, width } = text.getBoundingClientRect(), edge = frame.getBoundingClientRect().left;
      return width > 0 && left >= edge && right <= edge + frame.clientWidth && node.scrollWidth <= node.clientWidth;
    }"""  # noqa: E501
    assert page.each(".rows td", whole) == [True] * (2 * 10 + 5 * 9)
    if width <= PHONE:
        names = page.each("#ongoing-events td.number", "getComputedStyle(node, '::before').display")
        assert names == ["block"] * 3


def test_print_puts_the_present_first_and_repeats_headings(show):
    page = show(wards(48))
    sheets = page.printed()
    text = " ".join(sheets)
    order = ["Counts look cumulative.", "Going on now", "Event 49: a rise", "Earlier events"]
    assert sorted(order, key=text.index) == order and order[2] in sheets[0]
    assert text.count(order[0]) == 1 and "Choose a" not in text
    with_rows = [sheet for sheet in sheets if re.search(r"1,\d{3},500", sheet)]
    assert len(with_rows) > 2
    assert all("Observed Expected Ratio" in sheet for sheet in with_rows)
    assert all(text.count(f"{1_234_500 - 1000 * i:,}") >= 2 for i in range(48))


@pytest.mark.parametrize("width", [DESKTOP, PHONE])
def test_axe_finds_nothing(show, width):
    result = wards(10)
    result.detection.shift_flagged[1, 9] = True
    page = show(result, width)
    page.click("#hotspots tbody tr")
    page.click("#heat tbody td")
    assert page.text("#cell") and page.violations() == []


def test_axe_finds_a_fault_that_is_put_in(show):
    page = show(example(["North", "South"], ["all"], spikes=()))
    page.one("#period", "node.removeAttribute('aria-label')")
    assert [found[:2] for found in page.violations()] == [("critical", "select-name")]


def test_a_page_cut_to_size_says_what_it_lacks(show, monkeypatch):
    monkeypatch.setattr(payload, "SERIES_BYTES", 3000)
    monkeypatch.setattr(payload, "SLICE_BYTES", 1000)
    spikes = [(i, i % 3, 7 + i % 5, 100 + i) for i in range(1, 30)]
    page = show(example([f"Ward {i}" for i in range(130)], spikes=spikes))
    assert page.count("#period option") == 2
    page.fill("#filter", "mumps 2008")
    assert column(page, 1) == ["Ward 16", "Ward 1"]
    page.click("#hotspots tbody tr:last-child")
    assert "Ward 1, Mumps" in page.text("#absent") and "2008" in page.text("#period-absent")
    page.click("#more-series")
    assert 6 < page.count("#series figure") < 29
    page.click("#more-places")
    assert page.count("#heat tbody tr") == 130
    page.hover("#heat tbody tr:last-child td:last-child")
    assert "Score about" in page.text("#tip")


def test_no_alarm_one_category_and_no_map_on_a_phone(show):
    page = show(example(["North", "South"], ["all"], periods=5, baseline=4, spikes=()), 360)
    assert page.text("h1") == "Now, in 2004, no event is going on."
    assert page.count("#chart .point") == 1 and not page.count(".mark, #map")
    assert page.texts("#series figcaption") == ["South"]
    page.select("#series-location", "North")
    assert page.texts("#series figcaption") == ["North", "South"]
    assert "No map is known" in page.text("#where")
    assert "NaN" not in page.one("main", "node.innerHTML")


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
    page = show(result, 360 if known == "geojson" else DESKTOP)

    def outlined():
        return page.each("#event-map .member", "node.dataset.name")

    assert HOSTILE[0] in page.text("h1") and outlined() == [HOSTILE[0]]
    page.click("#earlier-events tbody tr")
    assert outlined() == [HOSTILE[1], HOSTILE[3]] and page.count("#event-map path") == 5
    assert page.each("#event-map .member", "getComputedStyle(node).strokeWidth") == ["2px"] * 2
    for name in ("#event-title", "#event-story", "#earlier-events"):
        assert f"{HOSTILE[1]} and {HOSTILE[3]}" in page.text(name)
    assert page.count("#event-plot :is(.line, .expected, .span)") == 3
    page.hover("#event-plot .mark")
    assert page.text("#tip") == "2009\n600 observed, 60 expected"
    assert page.one("#period", "node.value") == "9"
    assert page.count("script") == 2 and not page.count("img")


def test_hostile_labels_stay_text(show):
    labels = (*HOSTILE, "x" * 3000)
    spikes = [(i, i, 8, 200 - i) for i in range(len(labels))]
    source = {HOSTILE[0]: HOSTILE[1]}
    result = example(labels, labels, spikes=spikes, notes=labels, warnings=labels, source=source)
    page = show(result, 360, geojson=squares(labels))
    page.click("#hotspots tbody tr")
    assert page.driver.title.startswith("Hot-spot report")
    assert page.count("script") == 2 and not page.count("img")
    assert HOSTILE[0] in page.text("header")
    assert column(page, 1)[:5] == page.texts("#heat tbody th")[:5] == list(HOSTILE)
    assert set(HOSTILE) < set(page.each("#series-location option", "node.text"))
    assert page.count("#map .hot") == 6
