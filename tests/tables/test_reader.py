import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from posstend_jax.notices import PosstendWarning
from posstend_jax.tables import read_table

nan = np.nan


def counts(*written, separator=","):
    rows = [
        ("state", "year", "cases"),
        *(("Utah", 2001 + n, f'"{w}"') for n, w in enumerate(written)),
    ]
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def places(*labels, column="state"):
    return f"{column},year,cases\n" + "".join(f'"{label}",2001,3\n' for label in labels)


def test_columns_are_recognised_and_codes_and_rates_are_not_rivals(read):
    text = (
        "GEOGRAPHY,State FIPS,Country,cause_of_death,ReportYear,Number of deaths,Deaths per 1000\n"
        "Utah,49,USA,Flu,2001,5,0.1\nOhio,39,USA,Flu,2002,6,0.2\n"
    )
    assert read(text).source["columns"] == {
        "location": ["GEOGRAPHY"],
        "category": ["cause_of_death"],
        "time": ["ReportYear"],
        "count": ["Number of deaths"],
        "population": [],
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("state,year,cases,deaths\na,2001,5,1", '"cases" and "deaths".*--count'),
        ("state,county,year,cases\na,x,2001,5\nb,y,2001,5", '"state" and "county".*--location'),
        (
            "county,fips,year,cases\nx,1,2001,5\nx,2,2002,5\ny,3,2002,5",
            '"county" and "fips".*--location',
        ),
        (
            "state,onset date,report date\na,2001-01-01,2001-01-05\na,2001-01-02,2001-01-09",
            "--time",
        ),
        ("state,year,measles\na,2001,5", '"measles".*--count.*--line-list'),
        ("name,year,cases\na,2001,5", "no column of locations.*--location"),
    ],
)
def test_unclear_columns_are_named_with_the_flag_that_decides(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_an_unknown_column_is_refused_with_the_real_ones(read):
    with pytest.raises(ValueError, match='--count names "n".*"state", "year" and "cases"'):
        read(counts(1), count="n")


def test_wide_tables_by_category_and_by_period(read):
    table = read(
        "state,year,Mumps,Kidney disease\nb,2001,1,2\na,2001,3,4", count=["mumps", "Kidney disease"]
    )
    assert table.categories == ("Mumps", "Kidney disease")
    assert_array_equal(table.counts[..., 0], [[3, 4], [1, 2]])
    table = read("Cases\nstate,2001,2002,2004,Total\na,1,2,3,6\nb,4,,6,10\nTotal,5,2,9,16")
    assert_array_equal(table.counts[:, 0], [[1, 2, nan, 3], [4, nan, nan, 6]])
    assert table.source["rows"] == {"read": 3, "used": 2, "left_out": {"total": 1}, "summed": 0}


def test_a_wide_table_by_location(read):
    table = read("week,Utah,District of Columbia,Ohio,Total\n2020-W01,1,2,3,6\n2020-W02,4,5,6,15")
    assert table.locations == ("District of Columbia", "Ohio", "Utah")
    assert_array_equal(table.counts[:, 0], [[2, 5], [3, 6], [1, 4]])


def test_a_case_identifier_shows_a_line_list_whatever_its_other_numbers(read):
    text = "Patient ID,county,year,weight\nx1,a,2001,70\nx2,a,2001,82\nx3,a,2002,64\n"
    assert_array_equal(read(text).counts, [[[2, 1]]])
    with pytest.raises(ValueError, match="Line 5 .* 5 fields"):
        read(text + "Smith, J,a,2002-01-01,NA\n")


def test_repeated_category_flags_join(read):
    text = "state,disease,sex,year,cases\na,Flu,F,2001,1\na,Flu,M,2001,2\na,Flu,Total,2001,3"
    assert read(text, category=["disease", "sex"]).categories == ("Flu / F", "Flu / M")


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


@pytest.mark.parametrize(
    ("written", "separator", "values"),
    [
        (["1,234", "12", "3*", "4.0"], ",", [1234, 12, 3, 4]),
        (["1.234", "1.234.567", "5,00"], ";", [1234, 1234567, 5]),
        (["1 234", "1\u202f234", "1'234", "1,23,456", "1e3"], ",", [1234] * 3 + [123456, 1000]),
        (["12.000", "0.000"], ",", [12, 0]),
        (["1", "NA", "", ".", "Data not available"], ",", [1, nan, nan, nan, nan]),
    ],
)
def test_number_spellings(read, written, separator, values):
    assert_array_equal(read(counts(*written, separator=separator)).counts[0, 0], values)


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ("1.234", "could be 1234 or a fraction.*--decimal"),
        ("2.5", "not a whole number"),
        ("inf", "infinite"),
        ("12O", 'not a number.*--missing "12O"'),
        (">100", "not a number"),
    ],
)
def test_a_faulty_count_is_named(read, written, message):
    with pytest.raises(ValueError, match=f"line 3 of table.csv.*{message}"):
        read(counts(1, written, 2, 3, 4))


def test_the_user_settles_what_is_unclear(read):
    assert read(counts("1.234"), decimal=",").counts[0, 0, 0] == 1234
    assert "--zero" in read(counts(1, "-")).warnings[0]
    assert_array_equal(
        read(counts("-", "k.A.", 999), zero="-", missing=["k.A.", 999]).counts, [[[0, nan, nan]]]
    )


@pytest.mark.parametrize(
    ("mark", "below"), [("<5", 5), ("≤ 5", 6), ("1-9", 10), ("Data suppressed", None), ("*", None)]
)
def test_suppressed_counts_are_told_from_missing_ones(read, mark, below):
    table = read(counts(20, mark, ""))
    assert table.suppressed[0, 0].tolist() == [False, True, False]
    assert table.suppressed_below == below


def test_a_stated_bound_covers_the_empty_counts_but_not_corrections(read):
    table = read(counts(20, "", -1), suppressed_below=10)
    assert (table.suppressed[0, 0].tolist(), table.suppressed_below) == ([False, True, False], 10)


def test_a_flag_column_marks_only_its_own_counts(read):
    mark = "Suppressed (counts 1-9)"
    text = f"state,year,a,b,flag_a\nx,2001,,,{mark}\nx,2002,,20,{mark}\nx,2003,15,30,\n"
    table = read(text, count=["a", "b"])
    assert table.suppressed[0].tolist() == [[True, True, False], [False] * 3]
    assert table.suppressed_below == 10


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


def test_labels_stay_text(read):
    assert read(places("01001", "NA", "None", "9")).locations == ("9", "01001", "NA", "None")
    assert read("state,disease,year,cases\na,,2001,1\na,Flu,2001,2").categories == (
        "Flu",
        "unknown",
    )
    text = "state,year,cases\nAlabama^,2001,1\n alabama ,2002,2\nAlabama [1],2003,3"
    assert read(text).locations == ("Alabama",)


def test_a_slip_in_a_label_is_merged_or_pointed_out(read):
    text = counts(*range(8)).replace("Utah", "St. Mary's")
    assert len(read(text + "St. Mary’s,2009,1\nＳt. Mary's.,2010,0").locations) == 1
    warnings = read(
        text + text.partition("\n")[2].replace("Mary", "Ann") + "St Marys,2009,1"
    ).warnings
    assert '"St Marys" in column "state" (line 18' in warnings[0]


def test_totals_are_left_out_unless_kept(read):
    text = places("Utah", "All Saints", "Total hip", "United States", "TOTAL", "Utah Total")
    table = read(text)
    assert table.locations == ("All Saints", "Total hip", "Utah")
    assert "3 rows of totals" in table.notes[0]
    assert len(read(text, keep_totals=True).locations) == 6
    assert "United States" in read(places("United States", "Peru", column="country")).locations
    assert read(places("United States")).locations == ("United States",)
    assert read(counts(1, 2) + "Total,,3\nUtah,Total,3\n").source["rows"]["left_out"] == {
        "total": 2
    }


def test_a_total_with_any_name_is_known_by_its_counts(read):
    parts = pd.DataFrame(np.random.default_rng(0).poisson(50, (3, 8)), [*"abc"], range(2001, 2009))
    parts.loc["England"] = parts.sum()
    assert read(parts.rename_axis("region")).locations == ("a", "b", "c")
    parts.loc["England"] = np.random.default_rng(1).poisson(150, 8)
    assert "England" in read(parts.rename_axis("region")).locations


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
