import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.tables.samples import counts

nan = np.nan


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
