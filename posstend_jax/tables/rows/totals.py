"""The rows that are sums of other rows."""

import numpy as np

from posstend_jax.tables.columns.roles import Roles
from posstend_jax.tables.labels.axis import tidied
from posstend_jax.tables.labels.totals import is_total, named_totals, summed_totals
from posstend_jax.tables.numerals import read_numbers
from posstend_jax.tables.options import Log, Options
from posstend_jax.tables.rows.clutter import blank_rows, not_empty
from posstend_jax.tables.sheet import Sheet, joined, pc
from posstend_jax.wording import counted, quoted


def without_totals(sheet: Sheet, roles: Roles, options: Options, log: Log) -> Sheet:
    """Leave out totals over time, and unless they are wanted, over locations or categories."""
    before, found = sheet.source_rows, []
    untimed = blank_rows(sheet, roles.time)
    for name in roles.time:
        column = sheet.column(name)
        untimed |= column.rows_where(lambda text: is_total(text) or text.casefold() == "all")
    # A row of totals often says so in its first cell, and leaves blank what it sums over.
    lacking = untimed | (
        blank_rows(sheet, roles.location + roles.category) & (not options.keep_totals)
    )
    rows, total = np.flatnonzero(lacking), np.zeros(len(sheet), dtype=bool)
    for name in {next(iter(sheet.arrays)), *roles.location, *roles.category, *roles.time}:
        text = sheet.text(name, rows)
        words = [word for word in pc.unique(text).to_pylist() if is_total(word)]
        words += ["All", "all", "ALL"] if name in roles.time else []
        if words and (name in roles.time or _has_several(sheet, name)):
            marked = np.isin(text.to_numpy(zero_copy_only=False), words)
            total[rows[marked]] = True
            found += set(text.filter(marked).to_pylist())
    sheet = sheet.without(total, "total", log)
    for name in () if options.keep_totals else roles.location + roles.category:
        column = tidied(sheet.column(name))
        totals = named_totals(column)
        if not totals and roles.count and len(sheet):
            counts = read_numbers(sheet, roles.count[0], options, Log(), whole=True).values
            time = joined([sheet.column(part) for part in roles.time], " ")
            totals = summed_totals(column, time, counts)
        sheet = sheet.without(column.rows_where(totals.__contains__), "total", log)
        found += totals
    if found:
        log.notes.append(
            f"Left out {counted(before - sheet.source_rows, 'row')} of totals "
            f"({quoted(*sorted(set(found)))}); --keep-totals keeps those that have a time."
        )
    return not_empty(sheet, "has only rows of totals")


def _has_several(sheet: Sheet, name: str) -> bool:
    return len(sheet.column(name).values) > 1
