import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from posstend_jax.notices import PosstendWarning
from posstend_jax.tables import read_table
from tests.tables.samples import EXPORTS, counts, places

nan = np.nan


def test_a_line_list_counts_rows_and_absent_means_zero(read):
    text = "case_id,county,date,age\n1,a,2020-01-05,30\n2,a,2020-01-20,4\n3,b,2020-03-01,9\n4,b,,9"
    table = read(text, period="month")
    assert_array_equal(table.counts[:, 0], [[2, 0, 0], [0, 0, 1]])
    assert table.source["rows"]["left_out"] == {"no_time": 1} and "line 5" in table.warnings[0]
    assert np.isnan(read(text, period="month", absent="missing").counts).sum() == 4


def test_a_table_whose_counts_were_not_found_is_not_taken_for_a_line_list(read):
    text = "state,year,level\n" + "".join(f"{s},{2001 + y},low\n" for s in "abc" for y in range(9))
    with pytest.raises(ValueError, match="--count.*--line-list"):
        read(text)


def test_an_absent_row_is_missing_unless_stated(read):
    text = counts(1, 2) + "Ohio,2001,4\n"
    assert np.isnan(read(text).counts[0, 0, 1]) and "--absent zero" in read(text).warnings[0]
    assert read(text, absent="zero").counts[0, 0, 1] == 0


def test_a_stated_bound_covers_the_empty_counts_but_not_corrections(read):
    table = read(counts(20, "", -1), suppressed_below=10)
    assert (table.suppressed[0, 0].tolist(), table.suppressed_below) == ([False, True, False], 10)


def test_negative_corrections_become_missing_with_a_warning(write):
    with pytest.warns(PosstendWarning, match='2 negative counts.*"-3".*line 3'):
        assert_array_equal(read_table(write(counts(5, -3, "−1"))).counts, [[[5, nan, nan]]])


def test_running_totals_get_a_warning_and_a_rising_trend_does_not(read):
    new = np.random.default_rng(0).poisson(np.linspace(5, 15, 36), (6, 36))
    months = pd.period_range("2020-01", periods=36, freq="M").astype(str)

    def warnings(values):
        return " ".join(read(pd.DataFrame(values, columns=months).rename_axis("site")).warnings)

    assert "cumulative" in warnings(new.cumsum(axis=1))
    assert "cumulative" in warnings(new.reshape(6, 3, 12).cumsum(axis=2).reshape(6, 36))
    assert not warnings(new)


def test_repeats_are_refused_unless_summed_and_never_summed_with_their_total(read):
    text = "state,year,sex,cases,population\na,2001,F,1,10\na,2001,M,2,20\n"
    with pytest.raises(ValueError, match='a, 2001 is repeated: on line 2 and line 3.*"sex".*--sum'):
        read(text)
    table = read(text, sum_repeats=True)
    assert (table.counts.item(), table.population.item()) == (3, 30)
    assert read(text.replace("20\n", "10\n"), sum_repeats=True).population.item() == 10
    with pytest.raises(ValueError, match='twice.*--where "sex=Total"'):
        read(text + "a,2001,Total,3,30\n", sum_repeats=True)
    assert read(text, where="sex=m").counts.item() == read(text, where="Sex!=F").counts.item() == 2


def test_a_table_that_would_explode_is_refused_with_the_cause(read):
    rows = [(f"p{n % 500}", f"2020-01-{1 + n // 500:02}", 1) for n in range(1000)]
    rows += [(place, "8020-01-01", 1) for place, _, _ in rows[:500]]
    with pytest.raises(ValueError, match='limit of 50,000,000.*"8020-01-01".*--max-cells'):
        read(pd.DataFrame(rows, columns=["county", "date", "cases"]))
    with pytest.raises(ValueError, match="looks like an ID.*--location"):
        read(places(*range(200), column="id"), location="id")


def test_periods_that_all_lack_parts_are_refused_with_the_cause(read):
    with pytest.raises(ValueError, match="Each week lacks some of its days.*--absent zero"):
        read(EXPORTS / "twice_weekly.csv", period="week")
    assert (read(EXPORTS / "twice_weekly.csv", period="week", absent="zero").counts == 70).all()
    with pytest.raises(ValueError, match="Each year lacks some of its months"):
        read("state,month,cases\na,2001-01,1\na,2001-03,2\n", period="year")
