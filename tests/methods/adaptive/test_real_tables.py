"""The outbreaks that are plain to see in the published tables."""

import numpy as np
import pytest

import posstend_jax as ps
from bench.scoreboard import tables

pytestmark = [
    pytest.mark.usefixtures("quick_calibration"),
    pytest.mark.filterwarnings("ignore::posstend_jax.notices.PosstendWarning"),
]


def assert_each_alarm_has_an_event(result):
    spans = [(event.start, event.end) for event in result.events if event.first_alarm is not None]
    assert result.alarm.any()
    for period in np.flatnonzero(result.alarm):
        assert any(start <= period <= end for start, end in spans)


def events_in(result, location, category, periods):
    return [
        event
        for event in result.events
        if (event.category, event.kind != "everywhere") == (category, True)
        and location in event.locations
        and event.start <= periods[-1]
        and event.end >= periods[0]
    ]


def test_the_annual_table_gives_its_spikes_and_few_other_cells(shared_data):
    result = ps.detect_table(shared_data / "nndss_annual.csv", baseline_end=2006)
    rows = result.hotspots.query("category == 'Cryptosporidiosis'")
    spikes = {("Utah", "2007"), ("Texas", "2008"), ("Arizona", "2016")}
    assert spikes <= set(zip(rows["location"], rows["time"], strict=True))
    assert result.detection.hotspot[..., 5:].mean() <= 0.05
    assert_each_alarm_has_an_event(result.detection)


def test_utahs_cryptosporidiosis_is_one_event(shared_data):
    result = ps.detect_table(shared_data / "nndss_weekly.csv")
    table = result.table
    series = table.locations.index("Utah"), table.categories.index("Cryptosporidiosis")
    weeks = [table.times.index(week) for week in ("2007-W30", "2007-W45")]
    (event,) = events_in(result.detection, *series, weeks)
    assert event.locations[0] == series[0]
    assert event.start < table.times.index("2007-W36") < event.end
    assert_each_alarm_has_an_event(result.detection)


def test_the_measles_epidemic_is_named_early_and_is_one_event(shared_data):
    measles = tables.measles()
    counts, state = measles.to_numpy(float), measles.index.get_loc("North Rhine-Westphalia")
    result = ps.detect(counts[:, None], baseline=52, season=52)
    cases, named = counts[state, 52:104], result.hotspot[state, 0, 52:104]
    assert cases[: named.argmax() + 1].sum() <= 40 and named[cases >= 40].sum() >= 13
    (event,) = events_in(result, state, 0, (52, 90))
    worst = 52 + np.flatnonzero(cases >= 40)
    assert event.start < worst[0] and worst[-1] <= event.end
    assert_each_alarm_has_an_event(result)


def test_the_rise_of_gonorrhea_in_the_west_leads_the_atlasplus_events(shared_data):
    result = ps.detect_table(shared_data / "atlasplus_sti.csv")
    first = result.events.iloc[0]
    assert first["category"] == "Gonorrhea" and "Montana" in first["locations"]
    assert_each_alarm_has_an_event(result.detection)


def test_the_deaths_after_hurricane_maria_are_one_event(shared_data):
    causes = ["Septicemia (A40-A41)", "Alzheimer disease (G30)"]
    path = shared_data / "weekly_deaths_2014_2019.csv"
    result = ps.detect_table(path, count=causes, time="Week Ending Date", period="week")
    table = result.table
    series = table.locations.index("Puerto Rico"), table.categories.index(causes[0])
    weeks = [table.times.index(week) for week in ("2017-W38", "2017-W45")]
    assert len(events_in(result.detection, *series, weeks)) == 1
    assert_each_alarm_has_an_event(result.detection)


def test_singapores_record_dengue_year_is_an_event_before_its_peak(shared_data):
    result = ps.detect_table(shared_data / "singapore_weekly.csv.gz", end="2020-W24")
    assert len(result.events.query("category == 'Dengue Fever' and ongoing")) == 1


def test_north_carolinas_winter_after_a_silent_summer_is_no_local_event(shared_data):
    path = shared_data / "influenza_admissions.csv.gz"
    events = ps.detect_table(path, location="location_name", count="value").events
    own = events.query(
        "locations == 'North Carolina' and end >= '2024-11-15' and start <= '2025-03-31'"
    )
    assert own.empty and len(events)


def test_with_its_holidays_campylobacter_is_led_by_the_summer_of_more_tests(shared_data):
    path, holidays = shared_data / "campylobacter_germany.csv", ["new_year", "christmas"]
    first = ps.detect_table(path, count="cases", covariate=holidays).events.iloc[0]
    assert first["start"] == "2011-05-23"
