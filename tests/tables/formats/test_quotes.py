import pytest

from tests.tables.samples import EXPORTS

HEADER = "comment,county,date\n"
ROWS = [f"ok,A,2023-01-{day:02}\n" for day in range(1, 7)]


def test_two_ditto_marks_do_not_swallow_the_rows_between(read):
    with pytest.raises(ValueError, match="Line 7 of ditto.csv .* quotation mark .* line 47"):
        read(EXPORTS / "ditto.csv", period="month")
    mended = (EXPORTS / "ditto.csv").read_text().replace('"', "")
    assert read(mended, period="month").counts.sum() == 60


@pytest.mark.parametrize(
    ("marks", "line"),
    [({1: '"', 2: '"'}, 3), ({0: '"see note', 4: 'wound of 2"'}, 2), ({2: '"never closed'}, 4)],
)
def test_stray_marks_in_a_first_column_name_their_line(read, marks, line):
    rows = [row.replace("ok", marks.get(n, "ok")) for n, row in enumerate(ROWS)]
    with pytest.raises(ValueError, match=f"Line {line} .* quotation mark"):
        read(HEADER + "".join(rows))


def test_rows_with_no_plain_number_are_not_swallowed_either(read):
    with pytest.raises(ValueError, match="Line 2 .* quotation mark"):
        read('county,month,note\nA,January 2020,"\nA,February 2020,"\nA,March 2020,ok\n')


def test_a_mark_in_the_header_does_not_swallow_rows(read):
    text = 'county,date,"comment\nA,2023-01-01,ok\nA,2023-01-02,2"\nA,2023-01-03,ok\n'
    with pytest.raises(ValueError, match="Line 1 .* quotation mark"):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        'county,date,comment\nA,2023-01-01,"unwell:\nhot, sore, rash, 3 days"\nA,2023-01-02,ok\n',
        HEADER + '"first\nsecond",A,2023-01-01\nok,A,2023-01-02\n',
        'area,2001,2002,2003\n"Two\nlines",1,0,1\n',
    ],
)
def test_a_comment_may_span_lines(read, text):
    assert read(text).counts.sum() == 2
