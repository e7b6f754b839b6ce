"""Excel workbooks, as the text that their cells show."""

import io
import re
import warnings
from typing import Any

import pyarrow as pa

from posstend_jax.tables.formats.header import SAMPLE_ROWS, find_header
from posstend_jax.tables.options import Log, Options
from posstend_jax.tables.sheet import Sheet, is_number
from posstend_jax.wording import quoted

# Merged cells are only known when a workbook is loaded whole, which takes 50 times its size.
_WHOLE_BELOW_BYTES = 5_000_000


def read_excel(data: bytes, name: str, options: Options, log: Log) -> Sheet:
    """Read the sheet that was named, or the only one that holds a table."""
    grids = _grids(data, name, options.sheet)
    headers = {
        title: options.header_line - 1
        if options.header_line
        else find_header(grid[:SAMPLE_ROWS], options)
        for title, grid in grids.items()
    }
    tables = {
        title: header
        for title, header in headers.items()
        if header is not None and len(grids[title]) > header + 1
    }
    if len(tables) > 1:
        tables = {
            title: header
            for title, header in tables.items()
            if sum(any(map(_has_figures, row)) for row in grids[title][:SAMPLE_ROWS]) > 4
        } or tables
    if not tables:
        raise ValueError(
            f"Found no table with a row of column names in {name}. "
            "Point to it with --sheet and --header-line."
        )
    if len(tables) > 1:
        raise ValueError(
            f"{name} has tables on the sheets {quoted(*tables, most=20)}. Choose with --sheet."
        )
    ((title, header),) = tables.items()
    if len(grids) > 1:
        log.notes.append(f"Read the sheet {quoted(title)} of {name}; --sheet picks another.")
    width = max(map(len, grids[title]))
    names, *rows = (row + [""] * (width - len(row)) for row in grids[title][header:])
    arrays = [pa.array(column, pa.string()) for column in zip(*rows, strict=True)]
    details = {"format": "excel", "sheet": title, "header_line": header + 1}
    return Sheet.of(name, names, arrays, lambda row: f"row {row + header + 2}", details)


def _has_figures(cell: str) -> bool:
    return is_number(cell.replace("-", "").replace("/", ""))


def _grids(data: bytes, name: str, wanted: str | None) -> dict[str, list[list[str]]]:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
            book = openpyxl.load_workbook(
                io.BytesIO(data), read_only=len(data) > _WHOLE_BELOW_BYTES, data_only=True
            )
            grids = {
                sheet.title: _grid(sheet)
                for sheet in book.worksheets
                if (
                    sheet.title.casefold() == wanted.casefold()
                    if wanted
                    else sheet.sheet_state == "visible"
                )
            }
    except Exception as error:  # A damaged archive fails in zipfile, XML or openpyxl's own ways.
        raise ValueError(
            f"{name} is not an Excel workbook that can be read ({error}). "
            "If it is a zip archive, unpack it; otherwise save it as .xlsx or CSV."
        ) from None
    if wanted and not grids:
        raise ValueError(
            f"--sheet names {quoted(wanted)}, but {name} has {quoted(*book.sheetnames, most=20)}."
        )
    return grids


def _grid(sheet: Any) -> list[list[str]]:
    if sheet.parent.read_only:
        sheet.reset_dimensions()
    grid = [[_shown(cell) for cell in row] for row in sheet.iter_rows()]
    for block in () if sheet.parent.read_only else sheet.merged_cells.ranges:
        label = grid[block.min_row - 1][block.min_col - 1]
        for row in grid[block.min_row : block.max_row]:
            row[block.min_col - 1] = label
    while grid and not any(grid[-1]):
        grid.pop()
    return grid


def _shown(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool):
        if value != int(value):
            return f"{value:.15e}"  # A spelling that cannot be taken for thousands.
        padded = re.fullmatch("0+", cell.number_format or "")
        return str(int(value)).zfill(len(padded[0]) if padded else 0)
    return "" if value is None else str(value)
