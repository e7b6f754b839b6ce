"""Quoted values that span lines, told from stray quotation marks that swallow rows."""

import csv
import io
from collections.abc import Iterator, Sequence
from typing import NoReturn


def record_lines(body: bytes, separator: str, width: int, above: int, name: str) -> Iterator[int]:
    """The line on which each row starts, below `above` other lines."""
    lines: list[str] = []

    def remembered() -> Iterator[str]:
        for line in map(bytes.decode, io.BytesIO(body)):
            lines.append(line)
            yield line

    start, digits = above + 1, set()
    try:
        for row in csv.reader(remembered(), delimiter=separator, strict=True):
            if len(lines) > 1:
                digits |= _digit_positions(_fields_as_typed(lines[0], separator))
                refuse_swallowed_rows(lines, separator, width, digits, start, name)
            elif not digits:
                digits = _digit_positions(row)
            yield start
            start += len(lines)
            lines.clear()
    except csv.Error:
        _refuse_quote(start, name, "that is not closed")


def refuse_swallowed_rows(
    lines: Sequence[str], separator: str, width: int, digits: set[int], start: int, name: str
) -> None:
    """Refuse a record whose later lines are rows: as wide, and with digits in place."""
    # The last line of a value in the first column is as wide as a row, but then its first is not.
    opens_row = len(_fields_as_typed(lines[0], separator)) >= width
    for line in lines[1:] if opens_row else lines[1:-1]:
        fields = _fields_as_typed(line, separator)
        if len(fields) >= width and digits & _digit_positions(fields):
            end = start + len(lines) - 1
            _refuse_quote(start, name, f"that makes one value of the rows down to line {end}")


def _digit_positions(row: Sequence[str]) -> set[int]:
    """The fields of a row that hold a digit, as its time and its count do."""
    return {position for position, field in enumerate(row) if any(map(str.isdigit, field))}


def _fields_as_typed(line: str, separator: str) -> list[str]:
    return line.replace('"', "").split(separator)


def _refuse_quote(line: int, name: str, fault: str) -> NoReturn:
    raise ValueError(
        f'Line {line} of {name} has a quotation mark (") {fault}. Close it or remove it.'
    ) from None
