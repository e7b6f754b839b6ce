import numpy as np
from numpy.testing import assert_array_equal


def test_a_row_taken_for_a_heading_is_named(read):
    table = read("id,county,date\n1,a,2020-01-01\nx2,,\n3,a,2020-01-02\nSource: us,,\n")
    assert table.source["rows"]["left_out"] == {"footnote": 2}
    assert 'first on line 3 of table.csv: "x2".' in table.notes[0]


def test_a_case_with_only_a_date_is_not_a_footnote(read):
    table = read("date,county\n2020-01-01,a\n2020-01-02,\n2020-01-03,a\n")
    assert table.source["rows"]["left_out"] == {"no_location": 1} and "line 3" in table.warnings[0]


def test_a_filtered_row_does_not_open_a_footer(read):
    table = read("area,2001,2002,2003\na,1,,0\nb,1,2,3\nc,,,\n", where="area!=b")
    assert_array_equal(table.counts[:, 0], [[1, np.nan, 0], [np.nan] * 3])


def test_a_row_of_units_is_neither_data_nor_a_header(read):
    assert read("area,2001,2002,2003\n,-,-,-\na,1,0,2\n").locations == ("a",)
    assert read("year,cases\n,-\n2001,1\n").categories == ("all",)
