"""Fills the cells with counts, allowing for absent rows, corrections and suppression."""

from typing import NamedTuple

import numpy as np

from posstend_jax.tables.columns.roles import Roles
from posstend_jax.tables.counts.cells import RowCells
from posstend_jax.tables.counts.cumulative import new_cases
from posstend_jax.tables.counts.delays import by_delay
from posstend_jax.tables.counts.revisions import as_new_reports, refuse_partial_versions
from posstend_jax.tables.numerals import Numbers, read_numbers, with_flags
from posstend_jax.tables.options import Log, Options, Question
from posstend_jax.tables.sheet import Sheet
from posstend_jax.tables.times.timeline import Timeline
from posstend_jax.wording import counted, in_period, quoted


class Filled(NamedTuple):
    """The counts, with what is known of the missing ones and the cases that they leave out."""

    counts: np.ndarray
    suppressed: np.ndarray | None
    suppressed_below: int | None
    absent: int
    corrected: np.ndarray
    unplaced: dict[str, int]
    reports: np.ndarray | None = None


def fill_cells(
    sheet: Sheet, roles: Roles, cells: RowCells, absent: str, options: Options, log: Log
) -> Filled:
    """Count a line list, or place each column of counts; several become categories."""
    columns = [
        with_flags(read_numbers(sheet, name, options, log), sheet, roles.spare(sheet))
        for name in roles.count
    ] or [Numbers(np.ones(len(sheet)), np.zeros(len(sheet), dtype=bool), 0)]
    if options.cumulative:
        return _from_running_totals(columns, cells, options, log)

    rows = cells.rows
    if cells.late:
        keys, kind = cells.keys(dated=False), str(options.report_counts)
        if kind == "running" and cells.repeats.any():
            refuse_partial_versions(sheet, keys, cells.late.dates)
        if roles.count:
            columns = [as_new_reports(each, keys, cells.late.dates, kind) for each in columns]
        rows = cells.total(cells.latest)
    lacking = rows == 0
    if roles.count and absent == "missing" and cells.timeline.steps.max() > 1:
        lacking = cells.total(cells.firsts) < cells.timeline.steps
        _check_parts(lacking[rows > 0], cells.timeline, options, log)
    lacking = _side_by_side([lacking] * len(columns))
    counts = _side_by_side([cells.total(column.values) for column in columns])
    # A sum with a suppressed part is not known to be small, so it is only missing.
    marked = np.zeros(counts.shape, dtype=bool)
    if any(column.suppressed.any() for column in columns):
        marked = _side_by_side([(cells.total(c.suppressed) == 1) & (rows == 1) for c in columns])
    unknown, negative, reports = np.isnan(counts), counts < 0, None
    if cells.late:
        values = [column.values for column in columns]
        reports = by_delay(values, counts, lacking, cells, absent, not roles.count, options, log)
    corrections = int(counts[negative].sum())
    if absent == "missing":
        counts[lacking] = np.nan
    counts[negative] = np.nan
    held = sum(np.nansum(column.values) for column in columns)
    unplaced = {
        "corrections": corrections,
        "incomplete": int(held - np.nansum(counts)) - corrections,
    }

    if negative.any():
        which = int(np.argwhere(negative)[0, 1]) % len(columns)
        column = sheet.column(roles.count[which])
        row = np.argmax(
            (columns[which].values < 0) & cells.at_rows(negative[:, which :: len(columns)])
        )
        log.warnings.append(
            f"Read {counted(int(negative.sum()), 'negative count')} as missing, since they are "
            f"corrections; the first is {column.cite(column.codes[row])}."
        )
    below = options.suppressed_below or max(column.below for column in columns) or None
    if options.suppressed_below and not marked.any():
        marked = unknown if unknown.any() else np.isnan(counts) & lacking & rows.any(axis=(0, 1))
    _note_gaps(int((unknown & ~marked).sum()), int(marked.sum()), below, log)
    if unknown.any() and not marked.any():
        _warn_of_empty_zeros(sheet, roles, columns, options, log)
    if roles.count:
        _note_absent(counts, int((lacking & ~marked).sum()), absent, options, log)
    suppressed = marked if marked.any() else None
    below = below if marked.any() else None
    return Filled(counts, suppressed, below, int(lacking.sum()), negative, unplaced, reports)


def _side_by_side(tensors: list[np.ndarray]) -> np.ndarray:
    """The tensors of several columns as one, with a category for each."""
    locations, _, periods = tensors[0].shape
    return np.stack(tensors, axis=2).reshape(locations, -1, periods)


def _from_running_totals(
    columns: list[Numbers], cells: RowCells, options: Options, log: Log
) -> Filled:
    added = [new_cases(column.values, cells, options.absent, log) for column in columns]
    counts, fallen = (
        _side_by_side([getattr(each, name) for each in added]) for name in ("counts", "fallen")
    )
    in_gaps = sum(each.in_gaps for each in added)
    log.notes.append("The counts are running totals, so each period got what it added to them.")
    timeline, corrections = cells.timeline, int(counts[counts < 0].sum())
    if gaps := int(np.isnan(counts).sum()):
        said = (
            f"{counted(gaps, 'count')} cannot be known, for want of the total at the start or the "
            f"end of the {timeline.calendar.unit}."
        )
        # It would put all of a gap's cases in one period, which is right only if they are few.
        if (
            in_gaps < 0.5 * gaps * np.nansum(counts) / max(counts.size - gaps, 1)
            or gaps == counts.size
        ):
            said += " If no row means no new case, pass --absent zero."
        if gaps == counts.size and options.absent != "zero":
            raise ValueError(f"All {said}")
        (log.warnings if 2 * gaps > counts.size else log.notes).append(said)
    if fallen.any():
        location, _, period = np.argwhere(fallen)[0]
        when = timeline.calendar.label(timeline.first + int(period))
        log.warnings.append(
            f"Read {counted(int(fallen.sum()), 'fall')} in a running total as missing, since they "
            f"are corrections; the first is in {quoted(cells.locations[location])} "
            f"{in_period(when, timeline.calendar.unit)}."
        )
    counts[fallen] = np.nan
    absent = len(columns) * int((cells.rows == 0).sum())
    return Filled(
        counts, None, None, absent, fallen, {"corrections": corrections, "incomplete": in_gaps}
    )


def _check_parts(short: np.ndarray, timeline: Timeline, options: Options, log: Log) -> None:
    """Tell when most of the cells that have rows lack some of the days or months that they sum."""
    unit, part = timeline.calendar.unit, timeline.part
    advice = (
        f"If a {part} with no row had no cases, or they are in a later row, pass --absent zero."
    )
    if short.all():
        raise ValueError(f"Each {unit} lacks some of its {part}s, so none has a count. {advice}")
    if short.mean() > 0.5 and not options.absent:
        log.warnings.append(f"Most {unit}s lack some of their {part}s, and are missing. {advice}")


def _warn_of_empty_zeros(
    sheet: Sheet, roles: Roles, columns: list[Numbers], options: Options, log: Log
) -> None:
    """Warn of empty cells in a table that never writes a zero, though it would need to."""
    values = np.concatenate([column.values for column in columns])
    if (values == 0).any() or "" in options.missing or not (sheet.stacked or (values == 1).any()):
        return
    if any("" in sheet.column(name).values for name in roles.count):
        log.warnings.append(
            "The table has empty cells, which were read as missing, and no zeros. If an empty "
            'cell means no cases, pass --zero "".'
        )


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
    ones, zeros = int((counts == 1).sum()), int((counts == 0).sum())
    if options.absent or options.suppressed_below or not ones or zeros > 0.01 * ones:
        log.notes.append(said)
        return
    said += f" The table has {'hardly any' if zeros else 'no'} zeros, so it may leave them out."
    log.doubt(
        Question(said, *[{"absent": "zero"}] * (ones >= max(20, 0.1 * int((counts > 0).sum()))))
    )
