import json
from dataclasses import replace

import numpy as np
import pytest

from tests.results.by_hand import make_result

CELL_COLUMNS = "location,category,time,count,expected,score,p_value,evidence,hotspot".split(",")  # noqa: SIM905


def test_cells_are_every_monitored_cell_with_its_own_labels():
    cells = make_result().cells
    assert list(cells.columns) == CELL_COLUMNS
    counts = cells.set_index(["location", "category", "time"])["count"]
    assert len(counts) == 2 * 2 * 3
    assert counts["Utah", "Mumps", "2007"] == 90
    assert np.isnan(counts["Ohio", "Mumps", "2006"])


def test_hotspots_come_strongest_first_with_their_start():
    hotspots = make_result(spikes=[(0, 1, 6, 40), (1, 0, 7, 90)]).hotspots
    assert list(hotspots.columns) == [*CELL_COLUMNS, "since"]
    assert hotspots[["location", "time", "since"]].to_numpy().tolist() == [
        ["Ohio", "2008", "2007"],
        ["Utah", "2007", "2006"],
    ]


def test_chart_and_shifts_cover_the_monitored_periods():
    result = make_result(rises=[(1, 7)])
    assert result.chart["time"].tolist() == ["2006", "2007", "2008"]
    assert result.chart["alarm"].tolist() == [False, True, True]
    assert result.shifts.query("flagged").to_numpy().tolist() == [["Mumps", "2008", 2.0, True]]


def test_summary_is_strict_json_even_with_an_undefined_fit():
    result = make_result()
    fit = result.detection.baseline_fit._replace(dispersion=np.float32("nan"))
    summary = replace(result, detection=replace(result.detection, baseline_fit=fit)).summary
    assert json.loads(json.dumps(summary, allow_nan=False)) == summary
    assert summary["format_version"] == 1
    assert [alarm["time"] for alarm in summary["alarms"]] == ["2007", "2008"]
    assert summary["table"]["cells"] == {"observed": 31, "suppressed": 0, "missing": 1}


def test_headline_gives_the_answer():
    assert make_result().headline == (
        "2 alarms in 3 monitored years (2006 to 2008); the strongest hot-spot is "
        "Utah, Mumps in 2007, with 90 observed against 10 expected."
    )
    assert make_result(spikes=[]).headline == "No alarm in 3 monitored years (2006 to 2008)."
    assert "but the totals alarmed in 2007" in make_result(spikes=[], rises=[(0, 6)]).headline


def test_xarray_output_is_labelled():
    dataset = make_result().to_xarray()
    cell = dataset.sel(location="Utah", category="Mumps", time="2007")
    assert (cell["count"], cell["hotspot"], cell["since"]) == (90, True, "2006")
    assert dataset["monitored"].sum() == 3


def test_a_table_refuses_labels_that_do_not_fit():
    with pytest.raises(ValueError, match=r"\(2, 2, 8\).*\(1, 2, 8\)"):
        replace(make_result().table, locations=("Utah",))
