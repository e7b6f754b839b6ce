import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.tables.samples import counts

nan = np.nan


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


def test_a_flag_column_marks_only_its_own_counts(read):
    mark = "Suppressed (counts 1-9)"
    text = f"state,year,a,b,flag_a\nx,2001,,,{mark}\nx,2002,,20,{mark}\nx,2003,15,30,\n"
    table = read(text, count=["a", "b"])
    assert table.suppressed[0].tolist() == [[True, True, False], [False] * 3]
    assert table.suppressed_below == 10
