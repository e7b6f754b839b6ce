"""Tables that can be read but are probably not what was meant."""

import numpy as np
import pandas as pd

from posstend_jax.tables.column_names import is_code
from posstend_jax.tables.columns.candidates import numeric
from posstend_jax.tables.columns.roles import Roles, lists_cases
from posstend_jax.tables.counts.cells import RowCells
from posstend_jax.tables.counts.cumulative import looks_cumulative
from posstend_jax.tables.labels.axis import tidied
from posstend_jax.tables.options import Log, Options, Question
from posstend_jax.tables.sheet import Sheet
from posstend_jax.tables.table import Table
from posstend_jax.tables.times.parsing import Times
from posstend_jax.tables.times.timeline import Timeline
from posstend_jax.wording import counted, in_period, listed, quoted


def refuse_identifiers(sheet: Sheet, roles: Roles) -> None:
    """Refuse a location or a category that is different on nearly every row."""
    for role in ("location", "category"):
        for name in getattr(roles, role):
            distinct = len(sheet.column(name).values)
            if distinct >= 100 and distinct > 0.9 * len(sheet):
                raise ValueError(
                    f"Column {quoted(name)} has {distinct:,} different values in {len(sheet):,} "
                    f"rows, so it looks like an ID and not a {role}, which recurs over time. "
                    f"Choose another column with --{role}."
                )


def refuse_merged_counts(sheet: Sheet, roles: Roles) -> None:
    """Refuse a count that a workbook spreads over several cells."""
    used = set((sheet.rows // sheet.repeats).tolist()) if sheet.merged else set()
    for (name, row), block in sheet.merged.items():
        if row in used and (name in roles.count or name not in sheet.arrays):
            raise ValueError(
                f"The cells {block} of {sheet.name} are merged and hold one count, which cannot be "
                "shared out. Unmerge them, and give each its own count or none."
            )


def warn_of_lone_labels(sheet: Sheet, roles: Roles, log: Log) -> None:
    """In a table of counts, a label on one row among others on many is usually a slip."""
    for name in roles.location + roles.category:
        column = sheet.column(name)
        labels = tidied(column)
        sizes = np.bincount(labels.codes)
        lone = np.flatnonzero(sizes == 1)
        if len(lone) and np.median(sizes) >= 5:
            row = np.argmax(labels.codes == lone[0])
            more = f", as do {len(lone) - 1:,} more labels" if len(lone) > 1 else ""
            log.warnings.append(
                f"{column.cite(column.codes[row])} has only one row{more}. If it is misspelt, "
                "mend it."
            )


def refuse_too_large(
    shape: tuple[int, int, int], unit: str, roles: Roles, times: Times, options: Options
) -> None:
    """Refuse a table past the limit of cells, before any room is made for it."""
    cells = shape[0] * shape[1] * shape[2]
    if cells > options.max_cells:
        first, last = (times.column.cite(int(f(times.periods))) for f in (np.argmin, np.argmax))
        raise ValueError(
            f"The table would have {cells:,} cells, past the limit of {options.max_cells:,}: "
            f"{counted(shape[0], 'location')} in {quoted(*roles.location) or 'all'} x "
            f"{counted(shape[1], 'category', 'categories')} x {counted(shape[2], unit)}, from "
            f"{first} to {last}. Look for a mistyped time or an ID given as --location or "
            "--category; count by a longer --period; or raise --max-cells."
        )


def check_counts(table: Table, timeline: Timeline, line_list: bool, log: Log) -> None:
    """Refuse a table with no counts, and tell of empty periods."""
    rows_a_period = np.bincount(np.maximum(timeline.index + 1, 0), minlength=timeline.size + 1)[1:]
    if np.isnan(table.counts).all():
        raise ValueError(
            'Every count is missing. Choose another column with --count, or pass --zero "" if an '
            "empty cell means no cases."
        )
    if empty := [table.times[period] for period in np.flatnonzero(rows_a_period == 0)]:
        said = f"There are no rows for {counted(len(empty), table.unit)}: {listed(empty)}."
        filled = np.flatnonzero(rows_a_period)
        thin = rows_a_period[filled] <= 0.1 * np.median(rows_a_period[filled])
        ends = [(0, 1), (-1, -2)] if len(filled) > 2 else []
        lone = [
            filled[end] for end, near in ends if thin[end] and abs(filled[end] - filled[near]) > 1
        ]
        if lone:
            when = in_period(table.times[lone[0]], table.unit)
            said += f" Only a few lie beyond them, {when}: is that mistyped?"
        many = 3 * len(empty) > len(table.times) and not line_list
        (log.warnings if lone or many else log.notes).append(said)


def warn_of_running_totals(table: Table, log: Log) -> None:
    """Warn of counts that look cumulative."""
    running = [
        category
        for index, category in enumerate(table.categories)
        if looks_cumulative(table.counts[:, index])
    ]
    if running and table.reports is not None:
        log.warnings.append(
            f"The counts hardly ever fall from one {table.unit} to the next, so they look "
            "cumulative, which cannot be read with report dates. If they are, pick one version "
            "with --where, drop --report-time, and pass --cumulative."
        )
    elif running:
        which = "" if table.categories == ("all",) else f" of {quoted(*running)}"
        said = (
            f"The counts{which} hardly ever fall, so they look cumulative. Detection needs each "
            f"{table.unit}'s new cases: if these are running totals, pass --cumulative."
        )
        log.doubt(
            Question(said, *[{"cumulative": True}] * (2 * len(running) > len(table.categories)))
        )


def check_line_list(
    sheet: Sheet, roles: Roles, cells: RowCells, options: Options, log: Log
) -> None:
    """Refuse to take for a line list what is laid out like a table of counts."""
    if options.line_list:
        return
    if options.cumulative:
        raise ValueError(
            f"Found no column of running totals in {sheet.name}. Name it with --count, or drop "
            "--cumulative if each row is one case."
        )
    if len(sheet) >= 20 and not lists_cases(sheet) and _has_even_rows(sheet, roles, cells):
        raise Question(
            f"Found no column of counts in {sheet.name}, yet every location and time has as many "
            "rows as the next. Name the counts with --count, or pass --line-list if each row is "
            "one case.",
            *({"count": (name,)} for name in numeric(sheet, roles.spare(sheet))[:5]),
            {"line_list": True},
        )
    log.notes.append("There is no column of counts, so each row was counted as one case.")


def _has_even_rows(sheet: Sheet, roles: Roles, cells: RowCells) -> bool:
    """Whether nearly every location and time has the same number of rows."""
    sizes = np.unique(cells.keys(), return_counts=True)[1]
    series, steps = len(pd.unique(cells.series)), len(pd.unique(cells.timeline.step))
    even = np.bincount(sizes).max() > 0.95 * len(sizes) and len(sizes) > 0.8 * series * steps
    if not even or series > 1:
        return bool(even)
    # One series of cases may well be even; beside a column of numbers, it is more likely counts.
    numbers = numeric(sheet, [name for name in roles.spare(sheet) if not is_code(name)])
    return bool(sizes.max() == 1 and numbers)
