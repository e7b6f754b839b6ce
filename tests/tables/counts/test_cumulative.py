import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.tables.samples import EXPORTS, counts

nan = np.nan
DAYS = pd.date_range("2020-01-06", periods=21).strftime("%Y-%m-%d")


def long(totals):
    """A row for each total that is not None."""
    rows = [
        (p, DAYS[t], n) for p, row in totals.items() for t, n in enumerate(row) if n is not None
    ]
    return pd.DataFrame(rows, columns=["state", "date", "cases"])


def test_running_totals_are_warned_of_and_then_read_from_zero(read):
    totals = read(EXPORTS / "cumulative.csv")
    assert "--cumulative" in totals.warnings[0]
    table = read(EXPORTS / "cumulative.csv", cumulative=True)
    assert_array_equal(table.counts[0, 0, :4], [22, 9, 21, 25])
    assert_array_equal(table.counts.cumsum(axis=-1), totals.counts)
    assert not table.warnings


@pytest.mark.parametrize(
    ("totals", "added"),
    [
        ([5, 12, 10, 18], [5, 7, nan, 8]),
        ([5, 12, 3, 8], [5, 7, nan, 5]),
        ([5, "", "", 30, 34], [5, nan, nan, nan, 4]),
        (["", 20, 24], [nan, nan, 4]),
        (["<5", 7, 9], [nan, nan, 2]),
        ([9, 20, 0, 31, 40], [9, 11, nan, nan, 9]),
    ],
    ids=["correction", "large correction", "gap", "gap at first", "suppressed", "slip"],
)
def test_falls_and_gaps_leave_no_spike(read, totals, added):
    table = read(counts(*totals), cumulative=True)
    assert_array_equal(table.counts[0, 0], added)
    assert table.suppressed is None


def test_absent_rows_are_a_gap_unless_they_are_said_to_be_zero(read):
    frame = long({"a": [1, 2, 3, 4, 5], "b": [2, None, None, 9, 10]})
    assert_array_equal(read(frame, cumulative=True).counts[1, 0], [2, nan, nan, nan, 1])
    assert_array_equal(read(frame, cumulative=True, absent="zero").counts[1, 0], [2, 0, 0, 7, 1])
    later = read(frame, cumulative=True, absent="zero", start=DAYS[3])
    assert_array_equal(later.counts[:, 0], [[1, 1], [7, 1]])
    assert_array_equal(read(frame, cumulative=True, start=DAYS[3]).counts[1, 0], [nan, 1])


def test_a_series_starts_with_its_first_case_unless_it_brings_a_backlog(read):
    frame = long({"a": [1, 2, 3, 4], "b": [None, None, 2, 5], "c": [None, 400, 410, 422]})
    table = read(frame, cumulative=True)
    assert_array_equal(table.counts[1:, 0], [[0, 0, 2, 3], [nan, nan, 10, 12]])
    table = read(frame, cumulative=True, absent="missing")
    assert_array_equal(table.counts[:2, 0], [[1, 1, 1, 1], [nan, nan, nan, 3]])


def test_weeks_take_the_totals_at_their_ends(read):
    totals = list(range(2, 44, 2))
    totals[2], totals[9] = None, 11  # A gap and a dip within a week change nothing.
    table = read(long({"a": totals, "b": totals[:-1]}), cumulative=True, period="week")
    assert_array_equal(table.counts[:, 0], [[14, 14, 14], [14, 14, nan]])


def test_totals_for_the_year_to_date_start_again(read):
    new = np.random.default_rng(0).poisson(9, (2, 3, 12))
    months = pd.period_range("2020-01", periods=36, freq="M").astype(str)
    frame = pd.DataFrame(new.cumsum(axis=2).reshape(2, 36), ["a", "b"], months).rename_axis("site")
    table = read(frame, cumulative=True)
    assert_array_equal(table.counts[:, 0], new.reshape(2, 36))
    assert "from zero in 2021-01 and 2022-01" in " ".join(table.notes)


def test_rare_cases_do_not_look_cumulative(read):
    assert not read(counts(*[0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0] * 17)).warnings
