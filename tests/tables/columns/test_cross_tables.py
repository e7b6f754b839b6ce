import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.tables.samples import EXPORTS, delimited, survstat, tabnet

nan = np.nan
SPARSE = np.array([[0, 0, 0, 0], [2, 0, 1, 0], [0, 5, 0, 3], [0, 0, 0, 0]])


def test_empty_cells_of_a_cross_table_are_asked_about_and_no_row_is_lost(read):
    table = read(EXPORTS / "empty_is_zero.csv", location="column 1")
    assert table.locations == ("LK Nord", "LK Ost", "LK West", "SK Mitte")
    assert np.isnan(table.counts[1]).all() and '--zero ""' in table.warnings[0]
    table = read(EXPORTS / "empty_is_zero.csv", zero="")
    assert_array_equal(table.counts[:2, 0], [[1, 0, 2, 0, 0, 9], [0] * 6])
    assert table.source["columns"]["location"] == ["Kreis"] and not table.warnings


def test_an_empty_column_is_a_location(read):
    table = read(EXPORTS / "empty_column.csv", zero="")
    assert table.counts.shape == (5, 1, 8) and table.counts.sum() == 41
    assert not table.counts[table.locations.index("Quiet County")].any()
    plain = read("year,a,b,c\n2001,1,,2\n2002,,,\n2003,3,,4\n2004,,,\n", zero="")
    assert_array_equal(plain.counts[:, 0], [[1, 0, 3, 0], [0] * 4, [2, 0, 4, 0]])


@pytest.mark.parametrize("periods", [range(2015, 2019), ["01", "02", "03", "04"]])
def test_first_and_last_rows_may_be_empty_either_way_up(read, periods):
    time = "Meldejahr" if periods[0] == 2015 else "Meldewoche"
    along = read(survstat("NUTS2", time, "abcd", periods, SPARSE), zero="")
    down = read(survstat(time, "NUTS2", periods, "abcd", SPARSE.T), zero="")
    assert along.locations == down.locations == tuple("abcd")
    assert_array_equal(along.counts[:, 0], SPARSE)
    assert_array_equal(down.counts[:, 0], SPARSE)


def test_an_axis_of_diseases_is_the_categories_of_one_place(read):
    table = read(survstat("Meldejahr", "Krankheit", range(2015, 2019), "abcd", SPARSE.T), zero="")
    assert_array_equal(table.counts, [SPARSE])


def test_weeks_by_years_make_one_series_without_the_weeks_53_that_do_not_exist(read):
    values = np.ones((53, 2), dtype=int)
    values[52, 1] = 0
    table = read(survstat("Meldewoche", "Meldejahr", range(1, 54), [2015, 2016], values), zero="")
    assert (table.times[52], table.times[-1]) == ("2015-W53", "2016-W52")
    assert_array_equal(table.counts, np.ones((1, 1, 105)))


def test_month_names_with_no_year_are_an_index_with_a_season(read):
    table = read(EXPORTS / "month_columns.csv", zero="-", period="month")
    assert (table.times, table.season) == (tuple("123456"), 12)
    assert_array_equal(
        table.counts[:, 0], [[0, 2, 1, 1, 0, 3], [1, 0, 4, 1, 2, 0], [1, 2, 0, 1, 2, 0]]
    )


@pytest.mark.parametrize(
    ("names", "first"),
    [
        ("Jan Fev Mar Abr", 1),
        ("Set Out Nov Dez", 9),
        ("Januar Februar März April", 1),
        ("mai juin juil. août", 5),
        ("Enero Febrero Marzo Abril", 1),
        ("November December January February", 11),
    ],
)
def test_month_names_in_each_language_along_the_top_or_down_the_side(read, names, first):
    along = read(tabnet("Unidade", "abcd", names.split(), SPARSE), zero="-")
    down = read(tabnet("Mês", names.split(), "abcd", SPARSE.T), zero="-")
    for table in (along, down):
        assert (table.times, table.season) == (tuple(str(first + n) for n in range(4)), 12)
        assert_array_equal(table.counts[:, 0], SPARSE)


@pytest.mark.parametrize(
    "text",
    [
        "Region,Year,Jan,Feb,Mar\na,2019,1,2,3\na,2020,4,5,6\n",
        "Region,Month,2018,2019,2020\na,Jan,,1,4\na,Feb,,2,5\na,Mar,,3,6\n",
        "Cases\n,2019,,,2020,,\nRegion,Jan,Feb,Mar,Jan,Feb,Mar\na,1,2,3,4,5,6\n",
    ],
)
def test_months_take_their_year_from_a_column_or_from_the_row_above(read, text):
    table = read(text, start=2019)
    assert table.times[::12] == ("2019-01", "2020-01")
    assert_array_equal(table.counts[0, 0], [1, 2, 3, *[nan] * 9, 4, 5, 6])


def test_columns_of_numbers_that_are_no_period_are_named(read):
    table = read("state,Lat,Unknown,2001,2002,2003,20O4\na,1.5,9,1,2,3,4\n")
    assert 'Left out 2 columns of numbers: "Unknown" and "20O4".' in table.warnings


def test_a_packed_first_column_with_flags_and_an_unknown_week(read):
    path = EXPORTS / "flagged_values.tsv"
    for source in (path, pd.read_csv(path, sep="\t")):
        table = read(source, location="geo", category="sex")
        assert (table.locations, table.categories) == (("AA", "BB"), ("F", "M"))
        assert table.times == tuple(f"2020-W0{week}" for week in range(1, 7))
        assert_array_equal(table.counts, np.broadcast_to([42, 44, 41, 43, 40, 42], (2, 2, 6)))
        assert '"2020W99"' in " ".join(table.notes)


def test_flags_and_the_unknown_week_in_other_layouts(read):
    rows = [("freq,geo\\TIME_PERIOD", 2001, 2002, 2003), ("A,AT", "1 234 be", ": c", "7 e")]
    assert_array_equal(read(delimited(rows, "\t")).counts, [[[1234, nan, 7]]])
    rows = [("unit,time\\geo", "AT", "BE"), ("NR,2001", "1 p", ":"), ("NR,2002", 3, 0)]
    assert_array_equal(read(delimited(rows, "\t")).counts[:, 0], [[1, 3], [nan, 0]])
    for time, week in (("TIME_PERIOD", "2020-W{:02}"), ("year,week", "2020,{}")):
        rows = [("geo", time, "OBS_VALUE"), *(("AT", week.format(n), n) for n in (1, 2, 99))]
        table = read(delimited(rows))
        assert_array_equal(table.counts, [[[1, 2]]])
        assert "with 99 cases" in table.notes[0]


def test_a_location_in_two_columns_may_lack_one(read, write):
    columns = ["Country/Region", "Province/State"]
    census = "Province/State,Country/Region,Population\n,Aland,1\n,Bland,2\n,Dland,5\n"
    census = write(census + "East,Cland,3\nWest,Cland,4\n")
    table = read(EXPORTS / "blank_province.csv", location=columns, population=census)
    assert table.locations == ("Aland", "Bland", "Cland, East", "Cland, West", "Dland")
    assert_array_equal(table.counts.sum(axis=(1, 2)), [7, 5, 7, 9, 8])
    assert_array_equal(table.population[:, 0, 0], [1, 2, 3, 4, 5])
    text = "county,state,year,cases\n,Guam,2001,1\nAdams,Ohio,2001,2\n"
    assert read(text, location=["county", "state"]).locations == ("Adams, Ohio", "Guam")
