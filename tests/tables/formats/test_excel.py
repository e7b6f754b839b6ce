from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.tables.samples import EXPORTS, workbook

TABLE = [("County", "Year", "Cases"), ("A", 2001, 1), ("A", 2002, 2)]


def test_codes_with_a_point_stay_as_typed_and_join(read, write):
    census = write("Area,population\n101.02,10\n101.03,20\n205.1,30\n")
    table = read(EXPORTS / "tracts.xlsx", population=census)
    assert table.locations == ("101.02", "101.03", "205.1")
    assert_array_equal(table.population[:, 0, 0], [10, 20, 30])


def test_a_format_keeps_its_zeros_and_a_fraction_is_never_thousands(read):
    def formatted(sheet):
        sheet["A2"].number_format = "0000.00"

    rows = [("Tract", "Year", "Cases", "Population"), (101.1, 2001, 1, 1.234)]
    table = read(workbook(rows, formatted))
    assert (table.locations, table.population.item()) == (("0101.10",), 1.234)


@pytest.mark.parametrize("dtype", [float, object, "category"])
def test_a_frames_float_codes_stay_whole_and_join(read, write, dtype):
    codes = pd.Series([36061000100.0, 101.02], dtype=dtype)
    frame = pd.DataFrame({"tract": codes, "year": 2001, "cases": [1, 2]})
    table = read(frame, population=write("GEOID,population\n36061000100,5\n101.02,7\n"))
    assert table.locations == ("101.02", "36061000100")
    assert_array_equal(table.population[:, 0, 0], [7, 5])


@pytest.mark.parametrize(
    ("source", "cell"),
    [
        (EXPORTS / "formula.xlsx", "C5"),
        (workbook([*TABLE, ("=A3", 2003, 3)]), "A4"),
        (workbook([("County", "Year", "Total"), ("A", 2001, "=1+1"), ("A", 2002, "=1+2")]), "C2"),
        (workbook([("County", 2001, 2002, 2003, "=D1+1"), ("A", 1, 2, 3, 4)]), "E1"),
    ],
    ids=["count", "label", "whole column", "header"],
)
def test_a_formula_with_no_value_is_refused(read, source, cell):
    with pytest.raises(ValueError, match=f"Cell {cell} .* Open the workbook .* save it"):
        read(source)


def test_formulas_that_are_not_read_do_no_harm(read):
    rows = [(*TABLE[0], "Rate"), *((*row, "=C2/9") for row in TABLE[1:]), ("Total", "", "=C2+C3")]
    assert_array_equal(read(workbook(rows)).counts, [[[1, 2]]])


def test_a_footer_is_passed_over(read):
    table = read(EXPORTS / "footer.xlsx", location="column 2", header_line=4)
    assert (table.locations, table.times[0]) == (("North", "South"), "2019-01-04")
    assert_array_equal(table.counts[:, 0], [[10, 12, 11, 13, 9, 10], [20, 21, 20, 23, 21, 22]])
    assert '"By region"' in " ".join(table.notes)

    rows = [("Area", 2001, 2002, 2003), ("North", 1, "", 3), ("South",), ()]
    rows += [("Contact", "A. Clerk"), ("Printed:", 2004), ("Next", "", datetime(2005, 1, 1))]
    table = read(workbook(rows))
    assert_array_equal(table.counts[:, 0], [[1, np.nan, 3], [np.nan] * 3])


def test_far_cells_cost_nothing(read):
    assert read(EXPORTS / "far_cell.xlsx").source["rows"]["read"] == 24

    def stray(sheet):
        sheet["XFD1048576"].number_format = "0.00"
        sheet["A900000"] = "Source: made up"

    table = read(workbook(TABLE, stray))
    assert_array_equal(table.counts, [[[1, 2]]])
    assert table.source["rows"]["read"] < 10


def test_scattered_cells_are_refused_before_their_grid_is_made(read):
    def diagonal(sheet):
        for n in range(5, 1200):
            sheet.cell(10 * n, n, 1)

    with pytest.raises(ValueError, match="scattered over"):
        read(workbook(TABLE, diagonal))


def test_formatted_blanks_do_not_shift_the_cells_around_them(read):
    def formatted(sheet):
        for row in sheet["A1:E9"]:
            for cell in row:
                cell.number_format = "0"

    rows = [(), ("County", "", "Year", "Cases"), ("A", "", 2001, ""), (), ("A", "", 2002, "many")]
    with pytest.raises(ValueError, match='"many" in column "Cases" .row 5'):
        read(workbook(rows, formatted))
