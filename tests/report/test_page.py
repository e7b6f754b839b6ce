import json
import re
from dataclasses import replace

import numpy as np
import pytest

import posstend_jax as ps
from posstend_jax.detection.options import Options
from posstend_jax.report import page, payload, render_report, write_report
from posstend_jax.report.outlines import find_atlas
from posstend_jax.report.settings import input_rows, setting_rows
from tests.report.examples import STATES, example, squares
from tests.results.by_hand import with_events


def data_of(html):
    return json.loads(re.search(r'<script id="data"[^>]*>(.*?)</script>', html, re.S)[1])


def test_the_page_answers_first_and_ends_with_notes_and_settings():
    result = example(notes=("Left out 3 total rows.",), warnings=("Counts look cumulative.",))
    html = render_report(result)
    parts = [
        result.now,
        result.headline,
        "<h2>Events",
        "<h2>Control chart",
        "<h2>Hot-spots",
        "<h2>Observed against expected",
        "<h3>Map",
        "<h3>Heat map",
        "Counts look cumulative.",
        "Left out 3 total rows.",
        "<dt>Time between false alarms</dt><dd>50</dd>",
    ]
    places = [html.rindex(part) for part in parts]
    assert places == sorted(places)


def test_an_alarm_without_a_cell_and_a_shared_rise_are_explained():
    result = example(spikes=())
    result.detection.alarm[8] = result.detection.widespread_alarm[-1] = True
    result.detection.settings["totals"] = ["everywhere"]
    html = render_report(result)
    assert "no single cell explains it" in html
    assert "Alarm of totals" in html and "a chart of their own, which alarmed in 1 year" in html


def test_a_last_period_without_counts_is_not_called_quiet():
    result = example()
    result.table.counts[..., -1] = np.nan
    assert "<dd>No counts</dd>" in render_report(result)


@pytest.mark.slow
def test_a_large_run_stays_under_10_mb_and_says_what_it_left_out():
    locations = [f"County number {i} of a state with a long name" for i in range(3000)]
    rng = np.random.default_rng(0)
    cells = rng.integers([0, 0, 260], [3000, 20, 520], (20_000, 3))
    spikes = [(*cell, 100 + rank) for rank, cell in enumerate(cells.tolist())]
    result = example(locations, [f"Cause {j}" for j in range(20)], 520, 260, spikes)
    angles = np.linspace(0, 2 * np.pi, 200)
    ring = np.column_stack([np.cos(angles), np.sin(angles)]) * rng.uniform(0.2, 0.5, (200, 1))
    geojson = squares(locations)
    for index, feature in enumerate(geojson["features"]):
        feature["geometry"]["coordinates"] = [ring + divmod(index, 55)]
    html = render_report(result, geojson=geojson)
    data = data_of(html)
    assert len(html.encode()) < 10_000_000
    assert {str(cells[-1, 2]), "519"} <= data["slices"].keys()
    assert f"{cells[-1, 0]},{cells[-1, 1]}" in data["series"]
    assert len(data["map"]["shapes"]) == 3000
    assert f"holds {len(data['slices'])} of the 260" in html and "strongest 500 of" in html
    assert "events.csv has them all" in html and "1" in data["events"]
    assert len(re.findall("<tr data-event=", html)) == len(data["events"]) > 100


def test_too_many_locations_keep_the_reported_ones(monkeypatch):
    monkeypatch.setattr(payload, "MOST_LOCATIONS", 2)
    html = render_report(example())
    assert data_of(html)["places"] == [4, 7, 20]
    assert "3 most unusual of 51 locations" in html


def test_series_without_a_hotspot_fill_the_room_left_most_unusual_first(monkeypatch):
    monkeypatch.setattr(payload, "SERIES_BYTES", 2000)
    result = example()
    result.detection.score[30, 2, 10] = 6
    html = render_report(result)
    held = list(data_of(html)["series"])
    assert held[:4] == ["4,1", "7,2", "20,0", "30,2"]
    assert f"most unusual {len(held)} of 153 series" in html


@pytest.mark.parametrize(
    ("statuses", "place"), [(("new", "new"), "Alaska"), (("new", "dismissed"), "Alabama")]
)
def test_the_page_opens_at_the_period_and_event_of_its_headline(statuses, place):
    result = with_events(
        example(["Alabama", "Alaska", *STATES[10:]]),
        {},
        {"locations": (0,), "end": 11, "ongoing": True, "status": statuses[0]},
        {"locations": (1,), "end": 12, "ongoing": True, "status": statuses[1]},
    )
    result.table.counts[..., -1] = np.nan
    data = data_of(render_report(result))
    assert "no counts after 2012" in result.now and data["times"][data["period"]] == "2012"
    assert place in result.now and place in data["events"][str(data["event"])]["title"]


@pytest.mark.parametrize(
    ("calendar", "step", "word"), [("day", 1, "on"), ("week", 7, "in the week of")]
)
def test_dates_take_their_own_preposition(calendar, step, word):
    times = tuple(str(np.datetime64("2026-12-17") - step * n) for n in range(13, -1, -1))
    html = render_report(example(times=times, calendar=calendar))
    for sentence in (
        f"Now, {word} 2026-12-17",
        f"ended {word} {times[11]}",
        f"came {word} {times[9]}",
    ):
        assert sentence in html
    assert not re.search(r"\b[Ii]n 2026", html) and data_of(html)["preposition"] == f"{word} "


def test_settings_are_explained_and_unknown_ones_keep_their_names():
    settings = Options(threshold="order").record() | {"season": None, "novel": {"part": [1, True]}}
    *known, novel = rows = setting_rows(settings, "week")
    assert novel == ("novel / part", "novel / part", "1, yes", "")
    assert all(row.meaning and row.title != row.name for row in known) and len(known) == 8
    by_name = {row.name: row for row in rows}
    assert by_name["direction"].text == "rises" and "weeks" in by_name["arl0"].meaning
    assert "most cells" in by_name["cutoff"].meaning
    source = {
        "rows": {"left_out": {"no_time": 1200}},
        "options": {"cumulative": False},
        "a_b": "{}",
    }
    assert input_rows(source) == [("Rows left out: no time", "1,200"), ("A b", "{}")]


def test_a_downward_chart_lists_the_lowest_scores():
    result = example(spikes=())
    result.detection.score[30, 2, 10] = -9
    result = replace(result, detection=replace(result.detection, settings={"direction": "down"}))
    assert data_of(render_report(result))["leading"][0] == "30,2"


def test_a_failed_write_leaves_the_old_page(tmp_path):
    path = tmp_path / "new" / "report.html"
    write_report(example(), str(path))
    before = path.read_bytes()
    assert before.decode() == page.render_report(example())
    with pytest.raises(ValueError, match="No feature"):
        write_report(example(spikes=()), path, geojson=squares(["Atlantis"]))
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]
    with pytest.raises(ValueError, match="is a folder"):
        write_report(example(), tmp_path)


def test_states_are_known_by_name_or_code_and_other_countries_are_not():
    locations = ["TEXAS", "ny", "D.C.", "New York City", "Elsewhere"]
    atlas = find_atlas(locations)
    tiles = {outline.label: outline.location for outline in atlas.outlines}
    assert [tiles[code] for code in ("TX", "NY", "DC", "NYC", "CA")] == [0, 1, 2, 3, None]
    assert atlas.unmapped(locations) == ["Elsewhere"]
    assert len({tuple(o.rings[0][0]) for o in find_atlas(STATES).outlines}) == 51
    assert find_atlas(["Armenia", "Georgia"]) is None
    assert find_atlas(["AL", "BA", "PA", "RJ", "SC", "SP"]) is None


def test_features_join_on_the_property_that_names_the_most_locations(tmp_path):
    geojson = squares([1003, 1001, 1005], "GEOID")
    for feature in geojson["features"]:
        feature["properties"] = {"state": "01001", **feature["properties"]}
    path = tmp_path / "counties.geojson"
    path.write_text(json.dumps(geojson), encoding="utf-8-sig")
    atlas = find_atlas(["01001", "01003"], path)
    assert [outline.location for outline in atlas.outlines] == [1, 0]  # 1005 is out of the frame


def test_north_is_up_and_the_date_line_is_not_an_edge():
    points = {"west": [179, 10], "east": [-179, 12]}
    features = [
        {"id": name, "geometry": {"type": "Point", "coordinates": point}}
        for name, point in points.items()
    ]
    atlas = find_atlas(list(points), {"features": features})
    west, east = (outline.rings[0].mean(axis=0) for outline in atlas.outlines)
    np.testing.assert_allclose(east - west, [2 * np.cos(np.radians(11)), -2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "Cannot read"),
        ("location,count", "not GeoJSON"),
        ("[1, 2]", "FeatureCollection"),
        ('{"type": "Topology", "objects": {}}', "FeatureCollection"),
        ('{"features": [{"id": "a", "geometry": null}]}', "to draw"),
        ('{"features": [{"id": "b", "geometry": null}]}', "such as 'a'"),
        ('{"id": "a", "geometry": {"type": "Point", "coordinates": [NaN, 1]}}', "not finite"),
    ],
)
def test_a_bad_map_is_refused(tmp_path, text, message):
    path = tmp_path / "map.json"
    if text is not None:
        path.write_text(text)
    with pytest.raises(ValueError, match=message):
        find_atlas(["a"], path)


def test_provisional_periods_are_marked_and_carry_their_nowcast():
    result = example(spikes=())
    counts = np.nan_to_num(result.table.counts)
    bounds = np.stack([counts, 3 * counts])
    final = ps.Nowcast(2 * counts, bounds, (0.025, 0.975), counts, 0 * counts + 0.5, 0 * counts, 0)
    found = replace(result.detection, nowcast=final, incomplete_from=counts.shape[-1] - 2)
    html = render_report(replace(result, detection=found))
    assert (
        data_of(html)["series"]["0,0"]["final"] == np.outer([2, 1, 3], counts[0, 0, -2:]).tolist()
    )
    assert "Likely final count" in html
    assert "no all-clear" in html and "about 50%" in html and "No alarm so far" in html
