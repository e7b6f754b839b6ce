import gzip
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

HEADER = "County,Disease,Year,Cases"
ROWS = ["Doña Ana,Flu,2001,1200", "Doña Ana,Flu,2002,7", "Luna,Flu,2001,0", "Luna,Flu,2002,35"]
CLEAN = "\n".join([HEADER, *ROWS]) + "\n"
COUNTS = [[[1200, 7]], [[0, 35]]]
FRAME = pd.DataFrame([row.split(",") for row in ROWS], columns=HEADER.split(",")).astype(
    {"Year": int, "Cases": int}
)
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("ñ", "n\u0303"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";").replace("1200", "1.200"),
    "decimal commas": CLEAN.replace(",", ";").replace("\n", ",0\n").replace("Cases,0", "Cases"),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", " , ").replace("1200", '"1,200"'),
    "titles": "Cases by county, disease, year, and sex\nSource:,CDC\n\n,,,\n" + CLEAN,
    "settings above": "Report:,Annual\nYear:,2009\n" + CLEAN,
    "aligned": CLEAN.replace(",", "   ").replace("Doña Ana", ' "Doña Ana"'),
    "footnotes": CLEAN + "\nSource: CDC, Atlanta, 2003\n* Provisional,,,\n",
    "blank rows": CLEAN.replace("\nLuna", "\n\n,,,\nLuna"),
    "repeated header": CLEAN.replace("Luna,Flu,2001", HEADER + "\nLuna,Flu,2001"),
    "trailing separators": CLEAN.replace("\n", ",\n").replace("Cases,", "Cases"),
    "row numbers": FRAME.to_csv(),
    "a line break in a name": CLEAN.replace("Disease", '"Disease\nname"'),
}


def assert_clean(table):
    assert (table.locations, table.times) == (("Doña Ana", "Luna"), ("2001", "2002"))
    assert_array_equal(table.counts, COUNTS)
    rows = table.source["rows"]
    assert rows["used"] == 4 == rows["read"] - sum(rows["left_out"].values())


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_clean_result(read, way):
    assert_clean(read(SAVED[way]))


def test_a_guessed_code_page_is_shown_and_can_be_stated(read):
    data = CLEAN.replace("Luna", "Łomża").replace("ñ", "n").encode("cp1250")
    assert "--encoding" in read(data).warnings[0]
    table = read(data, encoding="cp1250")
    assert "Łomża" in table.locations and not table.warnings


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER + "\n", "no rows of data"),
        ("\n".join(ROWS), "no row of column names"),
        (CLEAN.replace("1200", "1,200"), "Line 2 .* 5 fields .* quotes"),
        (CLEAN.replace("Flu,2001,0", "2001,0"), "Line 4 .* 3 fields"),
        (CLEAN.replace("Flu,2002,7", 'Flu,2002,"7'), "Line 3 .* quotation mark"),
        (CLEAN.encode() + b"Ot\xe9ro,Flu,2001,1\n", "Line 6 .* --encoding"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR" + bytes(range(256)), "not text"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "Save it as .xlsx"),
        (b"PK\x03\x04 and no more", "not an Excel workbook"),
        (b"PAR1 and no more", "not a Parquet file"),
    ],
)
def test_a_damaged_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_line_numbers_count_titles_blanks_and_breaks_within_fields(read):
    text = f'Title\n\n{HEADER}\n"Two\nlines",Flu,2001,1\n\nLuna,Flu,2001,2\nLuna,Flu,2002,many\n'
    with pytest.raises(ValueError, match='"many" in column "Cases" .line 8 of table.csv'):
        read(text)


@settings(
    max_examples=300,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(
    st.lists(
        st.tuples(
            st.integers(0, len(CLEAN)), st.integers(0, 9), st.text(',;"\n -./019W*<é', max_size=4)
        ),
        min_size=1,
        max_size=4,
    )
)
def test_any_damage_gives_a_message_or_a_table_that_accounts_for_its_rows(read, edits):
    text = CLEAN
    for start, length, insert in edits:
        text = text[:start] + insert + text[start + length :]
    try:
        rows = read(text).source["rows"]
    except ValueError as error:
        assert type(error) is ValueError and str(error).endswith(".")
    else:
        assert rows["read"] == rows["used"] + sum(rows["left_out"].values())


def test_frames_and_parquet(read, tmp_path):
    indexed = FRAME.astype({"County": "category"}).set_index(["County", "Year"])
    indexed.to_parquet(tmp_path / "table.parquet")
    years = FRAME.assign(Year=pd.PeriodIndex(FRAME["Year"].astype(str), freq="Y"))
    for source in (FRAME, indexed, indexed["Cases"], years, tmp_path / "table.parquet"):
        assert_clean(read(source))


def test_a_frame_may_mix_numbers_and_words(read):
    table = read(FRAME.assign(Cases=[1200, "<5", None, 35.0]))
    assert_array_equal(table.counts, [[[1200, np.nan]], [[np.nan, 35]]])
    assert table.suppressed.sum() == 1


def test_timestamps_keep_their_local_date(read):
    when = pd.to_datetime(["2020-01-01 23:30", "2020-01-02 00:30"]).tz_localize("America/Denver")
    assert read(pd.DataFrame({"state": "Utah", "date": when})).times == ("2020-01-01", "2020-01-02")


def test_a_data_array_keeps_its_order_whatever_its_dimensions(read):
    counts = np.arange(24.0).reshape(2, 3, 4)
    coords = {"state": ["Utah", "Ohio"], "sex": ["m", "f", "x"], "year": [2001, 2002, 2003, 2004]}
    array = xarray.DataArray(counts, coords).assign_coords(population=("state", [10, 20]))
    table = read(array.transpose("year", "sex", "state"))
    assert (table.locations, table.categories) == (("Utah", "Ohio"), ("m", "f", "x"))
    assert_array_equal(table.counts, counts)
    assert_array_equal(table.population[:, 0, 0], [10, 20])
    people = xarray.DataArray([5, 7], {"state": ["Ohio", "Utah"]})
    assert_array_equal(read(array, population=people).population[:, 0, 0], [7, 5])
    assert_array_equal(read(xarray.DataArray(counts)).counts, counts)


def test_excel_cells_are_read_as_they_show(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About these data"])
    sheet = book.create_sheet("Data")
    for row in (["Monthly cases"], [], ["FIPS", "Date", "Cases"]):
        sheet.append(row)
    for month, count in enumerate([1200, "<5", 7], 1):
        sheet.append([1001, datetime(2020, month, 1), count])
    sheet["A4"].number_format = "00000"
    sheet.merge_cells("A4:A6")
    book.save(path := tmp_path / "book.xlsx")
    table = read(path)
    assert (table.locations, table.times) == (("01001",), ("2020-01", "2020-02", "2020-03"))
    assert_array_equal(table.counts, [[[1200, np.nan, 7]]])

    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(ValueError, match='"Data" and "Data Copy". Choose with --sheet'):
        read(path)
    assert read(path, sheet="data").source["sheet"] == "Data"


def test_satscan_sums_repeats_fills_zeros_and_interpolates(read, write):
    cases = write("Grant 1 77 1\r\nGrant\t 2   77 2\r\n\r\nLuna 4 79 1\r\n", "nm.cas")
    lines = ["Grant 77 60 1", "Grant 77 40 2", "Grant 81 80 1", "Grant 81 60 2", "Luna 78 9 1"]
    census = write("\n".join([*lines, "Taos 78 5 1"]), "nm.pop")
    table = read(cases, population=census)
    assert (table.locations, table.times) == (("Grant", "Luna", "Taos"), ("1977", "1978", "1979"))
    assert_array_equal(table.counts[:, 0], [[3, 0, 0], [0, 0, 4], [0, 0, 0]])
    assert_array_equal(table.population[:, 0], [[100, 110, 120], [9] * 3, [5] * 3])
    by_sex = read(cases, population=census, category="covariate1")
    assert_array_equal(by_sex.population[0], [[60, 65, 70], [40, 45, 50]])


@pytest.mark.parametrize(
    ("first", "second", "times"),
    [
        ("2010/06", "2010/08", ("2010-06", "2010-07", "2010-08")),
        ("06/2010", "07-2010", ("2010-06", "2010-07")),
        ("06/01/2010", "2010/6/2", ("2010-06-01", "2010-06-02")),
        ("-1", "1", ("-1", "0", "1")),
    ],
)
def test_satscan_times(read, first, second, times):
    assert read(f"a 1 {first}\nb 2 {second}\n").times == times


def test_a_satscan_year_means_the_first_of_july(read, write):
    census = write("a 2010 1000\na 2011/07/01 1365\n", "a.pop")
    table = read("a 1 2010/06/30\na 1 2010/07/11\n", population=census)
    assert table.population[0, 0, [0, 1, -1]] == pytest.approx([1000, 1000, 1010])
