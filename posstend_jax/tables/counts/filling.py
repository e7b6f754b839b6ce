"""Fills the cells with counts, allowing for absent rows, corrections and suppression."""

from typing import NamedTuple

import numpy as np

from posstend_jax.tables.columns.roles import Roles
from posstend_jax.tables.counts.cells import RowCells
from posstend_jax.tables.numerals import Numbers, read_numbers, with_flags
from posstend_jax.tables.options import Log, Options
from posstend_jax.tables.sheet import Sheet
from posstend_jax.wording import counted


class Filled(NamedTuple):
    """The counts, with what is known of the missing ones."""

    counts: np.ndarray
    suppressed: np.ndarray | None
    suppressed_below: int | None
    absent: int
    negative: int


def fill_cells(
    sheet: Sheet, roles: Roles, cells: RowCells, absent: str, options: Options, log: Log
) -> Filled:
    """Count a line list, or place each column of counts; several become categories."""
    columns = [
        with_flags(read_numbers(sheet, name, options, log, whole=True), sheet, roles.spare(sheet))
        for name in roles.count
    ] or [Numbers(np.ones(len(sheet)), np.zeros(len(sheet), dtype=bool), 0)]

    def stacked(tensors: list[np.ndarray]) -> np.ndarray:
        return np.stack(tensors, axis=2).reshape(len(cells.locations), -1, cells.timeline.size)

    rows = cells.total()
    lacking = rows == 0
    if roles.count and absent == "missing" and cells.timeline.steps.max() > 1:
        lacking = cells.total(~cells.repeats) < cells.timeline.steps
    lacking = stacked([lacking] * len(columns))
    counts = stacked([cells.total(column.values) for column in columns])
    # A sum with a suppressed part is not known to be small, so it is only missing.
    marked = stacked([(cells.total(column.suppressed) == 1) & (rows == 1) for column in columns])
    unknown, negative = np.isnan(counts), counts < 0
    if absent == "missing":
        counts[lacking] = np.nan
    counts[negative] = np.nan

    if negative.any():
        name, values = next(
            (name, c.values)
            for name, c in zip(roles.count, columns, strict=True)
            if (c.values < 0).any()
        )
        column = sheet.column(name)
        log.warnings.append(
            f"Read {counted(int(negative.sum()), 'negative count')} as missing, since they are "
            f"corrections; the first is {column.cite(column.codes[np.argmax(values < 0)])}."
        )
    below = options.suppressed_below or max(column.below for column in columns) or None
    if options.suppressed_below and not marked.any():
        marked = unknown if unknown.any() else np.isnan(counts) & lacking & rows.any(axis=(0, 1))
    _note_gaps(int((unknown & ~marked).sum()), int(marked.sum()), below, log)
    if roles.count:
        _note_absent(counts, int(lacking.sum()), absent, options, log)
    suppressed = marked if marked.any() else None
    below = below if marked.any() else None
    return Filled(counts, suppressed, below, int(lacking.sum()), int(negative.sum()))


def _note_gaps(empty: int, suppressed: int, below: int | None, log: Log) -> None:
    if empty:
        log.notes.append(f"Read {counted(empty, 'empty or unavailable count')} as missing.")
    if suppressed and below:
        log.notes.append(f"Read {counted(suppressed, 'suppressed count')} as less than {below}.")
    elif suppressed:
        log.notes.append(
            f"Read {counted(suppressed, 'suppressed count')} as missing. If they were withheld "
            "for being small, give the bound with --suppressed-below."
        )


def _note_absent(counts: np.ndarray, cells: int, absent: str, options: Options, log: Log) -> None:
    if not cells:
        return
    other = "zero" if absent == "missing" else "missing"
    said = f"Read {counted(cells, 'cell')} with no row as {absent}; --absent {other} changes that."
    if (
        not options.absent
        and not options.suppressed_below
        and (counts == 1).any()
        and not (counts == 0).any()
    ):
        log.warnings.append(f"{said} The table has no zeros, so it may simply leave them out.")
    else:
        log.notes.append(said)
