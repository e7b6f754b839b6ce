"""Quoted values that span lines, told from stray quotation marks that swallow rows."""

import csv
import io
from collections.abc import Iterator, Sequence
from typing import NoReturn

from posstend_jax.tables.formats.header import figure_positions


def record_lines(body: bytes, separator: str, width: int, above: int, name: str) -> Iterator[int]:
    """The line on which each row starts, below `above` other lines."""
    lines: list[str] = []

    def remembered() -> Iterator[str]:
        for line in map(bytes.decode, io.BytesIO(body)):
            lines.append(line)
            yield line

    start, figures = above + 1, set()
    try:
        for row in csv.reader(remembered(), delimiter=separator, strict=True):
            if len(lines) > 1:
                figures |= figure_positions(_fields_as_typed(lines[0], separator))
                refuse_swallowed_rows(lines, separator, width, figures, start, name)
            elif not figures:
                figures = figure_positions(row)
            yield start
            start += len(lines)
            lines.clear()
    except csv.Error:
        _refuse_quote(start, name, "that is not closed")


def refuse_swallowed_rows(
    lines: Sequence[str], separator: str, width: int, figures: set[int], start: int, name: str
) -> None:
    """Refuse a record whose later lines are rows: as wide, and with figures in place."""
    # The last line of a value in the first column is as wide as a row, but then its first is not.
    opens_row = len(_fields_as_typed(lines[0], separator)) >= width
    for line in lines[1:] if opens_row else lines[1:-1]:
        fields = _fields_as_typed(line, separator)
        if len(fields) >= width and figures & figure_positions(fields):
            end = start + len(lines) - 1
            _refuse_quote(start, name, f"that makes one value of the rows down to line {end}")


def _fields_as_typed(line: str, separator: str) -> list[str]:
    return line.replace('"', "").split(separator)


def _refuse_quote(line: int, name: str, fault: str) -> NoReturn:
    raise ValueError(
        f'Line {line} of {name} has a quotation mark (") {fault}. Close it or remove it.'
    ) from None
