"""Tables that once gave wrong detections with no warning. Each has 12 districts and 60 months."""

from pathlib import Path

import pytest

import posstend_jax as ps

pytestmark = pytest.mark.usefixtures("quick_calibration")

FAULTS = Path(__file__).with_name("faults")


def test_an_elimination_raises_about_one_alarm():
    result = ps.detect_table(FAULTS / "elimination.csv")
    assert result.detection.alarm.sum() <= 2
    assert (result.hotspots["count"] > result.hotspots["expected"]).all()
    assert result.detection.expected[-1, 0, -1] == pytest.approx(8, rel=0.4)


def test_the_first_cases_in_a_district_are_reported():
    (cell,) = ps.detect_table(FAULTS / "first_cases.csv").hotspots.itertuples()
    assert (cell.location, cell.time) == ("D00", "2019-03") and cell.expected < 0.2


@pytest.mark.parametrize(
    ("name", "complete"), [("most_stop", "2018-09"), ("last_incomplete", "2019-11")]
)
@pytest.mark.filterwarnings("ignore:No count")
def test_when_most_districts_fall_the_rest_are_no_hot_spots(name, complete):
    with pytest.warns(
        ps.PosstendWarning, match=f"Most locations fell.*incomplete.*--end {complete}"
    ):
        result = ps.detect_table(FAULTS / f"{name}.csv")
    assert result.hotspots.empty and not result.detection.alarm.any()
    assert result.detection.expected[-1, 0, -1] == pytest.approx(40, rel=0.15)
    assert not ps.detect_table(FAULTS / f"{name}.csv", end=complete).warnings
