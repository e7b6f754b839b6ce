import io
from dataclasses import replace

import numpy as np

from posstend_jax.results.events import peak
from posstend_jax.results.writing import write_csv
from tests.results.by_hand import make_result, with_events

HEADER = "event,kind,category,locations,start,end,first_alarm,ongoing,observed,expected,ratio,"
HEADER += "evidence,id,status,caution"
EVERYWHERE = {"kind": "everywhere", "locations": (0, 1), "first_alarm": None}


def lines(result):
    write_csv(result.events, file := io.BytesIO())
    return file.getvalue().decode().splitlines()


def test_the_file_has_a_row_for_each_event_and_a_header_with_none():
    cluster = {"kind": "cluster", "locations": (1, 0), "start": 5, "end": 7, "ongoing": True}
    assert lines(with_events(make_result(["Utah", "=A1"]), cluster, EVERYWHERE)) == [
        HEADER,
        '1,cluster,Mumps,"\'=A1; Utah",2006,2008,2007,true,90,10,9,9,0,new,',
        '2,everywhere,Mumps,"Utah; =A1",2007,2007,,false,90,10,9,9,0,new,',
    ]
    assert lines(with_events(make_result(), EVERYWHERE))[1].split(",")[6] == ""
    assert lines(make_result(spikes=())) == [HEADER]


def test_an_event_is_shown_at_its_peak_and_not_its_tail():
    result = make_result(spikes=[(0, 1, 5, 30), (0, 1, 6, 90), (0, 1, 7, 20)])
    result = with_events(result, {"locations": (0, 1), "start": 5, "end": 7})
    assert result.summary["events"][0]["peak"] == {"time": "2007", "observed": 100, "expected": 20}
    ongoing = with_events(result, {"ongoing": True})
    assert ongoing.now.endswith("100 observed against 20 expected at its peak in 2007.")


def test_a_missing_count_adds_nothing_to_either_total():
    result = with_events(make_result(), {"locations": (0, 1), "start": 5, "end": 5})
    assert peak(result, result.detection.events[0]) == (5, 10, 10)


def test_a_falls_peak_is_its_lowest_point():
    result = with_events(
        make_result(spikes=[(0, 0, 6, 1)]), {"start": 5, "end": 7, "ongoing": True}
    )
    result = replace(result, detection=replace(result.detection, settings={"direction": "both"}))
    assert peak(result, result.detection.events[0]) == (6, 1, 10)
    assert "a fall of Flu in Utah since 2006" in result.now


def test_a_rise_everywhere_is_set_against_the_forecast_from_before_it():
    rise = EVERYWHERE | {"start": 7, "end": 7, "ongoing": True}
    assert with_events(make_result(rises=[(1, 7)]), rise).now == (
        "Now, in 2008, 1 event is going on: a rise of Mumps across all locations, with 20 observed "
        "against 10 expected."
    )


def test_now_says_when_nothing_is_going_on_and_when_the_counts_stop():
    assert make_result(spikes=()).now == "Now, in 2008, no event is going on."
    assert make_result(periods=9).now.endswith("going on. The last ended in 2008.")
    result = make_result(spikes=())
    result.table.counts[..., -1] = np.nan
    assert result.now.startswith("There are no counts after 2007. In that year, no event")


def test_a_total_is_named_by_its_region_and_disease_with_its_own_counts():
    own = {"kind": "region", "locations": (1, 0), "categories": (1, 0), "start": 6, "end": 7}
    own |= {"ongoing": True, "observed_by_period": (120, 70), "expected_by_period": (30, 31)}
    result = with_events(make_result(), own)
    result = replace(
        result, table=replace(result.table, groups=("Flu",) * 2, regions=("West",) * 2)
    )
    assert result.now.endswith(
        "a rise of Flu over all strata across the region West since 2007, with 120 observed "
        "against 30 expected at its peak in 2007."
    )
    assert result.events["category"].tolist() == ["Flu"]


def test_now_gives_no_plain_all_clear_after_a_rise_that_stayed():
    assert "did not end: since 2007" in with_events(make_result(), {"status": "new level"}).now
