"""Made-up tables of the kinds that give a false all-clear or a false event."""

from pathlib import Path

import pytest

import posstend_jax as ps

pytestmark = [
    pytest.mark.usefixtures("quick_calibration"),
    pytest.mark.filterwarnings("ignore::posstend_jax.PosstendWarning"),
]


def detected(name, **options):
    return ps.detect_table(Path(__file__).with_name("faults") / f"{name}.csv", **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "time", "options"),
    [
        ("record_epidemic", "2018-W41", {}),
        ("autumn_wave", "2015-W44", {}),
        ("record_year", "2014", {"baseline_end": 2011}),
    ],
)
def test_the_strongest_event_holds_the_epidemic(name, time, options):
    first = detected(name, **options).events.iloc[0]
    assert first["start"] <= time <= first["end"] and first["ratio"] > 3


def test_one_rise_of_one_series_is_one_event():
    result = detected("one_series_twice")
    (event,) = result.detection.events
    assert (event.observed, event.expected) == (8, pytest.approx(1, rel=0.2))
    assert "going on: a rise, with 8 observed" in result.now


def test_a_rise_everywhere_has_one_expected_count_wherever_it_is_given():
    result = detected("shift_expected")
    (event,), (shift,) = result.summary["events"], result.summary["shifts"]
    assert (event["start"], event["observed"]) == ("2023-W51", 100)
    assert event["expected"] == pytest.approx(60, rel=0.05)
    assert event["peak"]["expected"] == pytest.approx(event["expected"])
    assert shift["ratio"] == pytest.approx(event["ratio"], rel=1e-4)


def test_an_event_in_a_place_that_stops_is_unreported_and_the_place_is_named():
    result = detected("stale_ongoing")
    first = result.events.iloc[0]
    assert (first["end"], first["status"], first["ongoing"]) == ("2019-06", "unreported", False)
    assert "The end of a rise in Birch is not known" in result.now
    assert any("Birch (since 2019-07)" in warning for warning in result.warnings)


def test_a_summer_of_zeros_is_a_gap_and_the_winter_after_it_no_event():
    result = detected("summer_zeros")
    assert any("zeros in Cedar" in warning for warning in result.warnings)
    # Reports come back in 2024-W40 with 44 cases, where the other places have about 1.
    (event,) = result.events.query("locations == 'Cedar'").itertuples()
    assert event.caution == "backlog" and event.end < "2024-W50"


def test_weekly_batches_are_one_event_with_a_caution():
    result = detected("daily_to_weekly")
    assert result.events.query("locations == 'Cedar'")["caution"].tolist() == ["backlog"]
    assert "may be a fault of the data" in result.now


def test_a_jump_from_hidden_rows_is_named():
    result = ps.detect_table(Path(__file__).parents[1] / "tables/exports/hidden_rows.txt")
    assert result.hotspots[["location", "time"]].to_numpy().tolist() == [["C0", "2022-03"]]
