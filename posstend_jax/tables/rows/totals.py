"""The rows whose labels say that they are totals."""

import numpy as np

from posstend_jax.tables.columns.roles import Roles
from posstend_jax.tables.labels.axis import tidied
from posstend_jax.tables.labels.totals import is_total, named_totals
from posstend_jax.tables.options import Log, Options
from posstend_jax.tables.rows.clutter import blank_rows, not_empty
from posstend_jax.tables.sheet import Sheet, pc
from posstend_jax.wording import counted, quoted


def without_totals(sheet: Sheet, roles: Roles, options: Options, log: Log) -> Sheet:
    """Leave out totals over time, and unless they are wanted, over locations or categories."""
    before, found, columns = sheet.source_rows, set(), set()
    total, labels = _marginal_totals(sheet, roles, options)
    sheet = not_empty(sheet.without(total, "total", log), "has only rows of totals")
    for name in () if options.keep_totals else roles.location + roles.category:
        column = tidied(sheet.column(name))
        if totals := named_totals(column):
            sheet = sheet.without(column.rows_where(totals.__contains__), "total", log)
            (columns if name == sheet.stacked else found).update(totals)
    note_totals(found | labels, columns, before - sheet.source_rows, log)
    return sheet


def _marginal_totals(sheet: Sheet, roles: Roles, options: Options) -> tuple[np.ndarray, set[str]]:
    """The rows that say "Total" for a time, or say it first and leave blank what they sum over."""
    lacking, found = blank_rows(sheet, roles.time), set()
    for name in roles.time:
        column = sheet.column(name)
        lacking |= column.rows_where(lambda text: is_total(text) or text.casefold() == "all")
    if not options.keep_totals:
        lacking |= blank_rows(sheet, roles.location + roles.category)
    rows, total = np.flatnonzero(lacking), np.zeros(len(sheet), dtype=bool)
    for name in {next(iter(sheet.arrays)), *roles.location, *roles.category, *roles.time}:
        text = sheet.text(name, rows)
        words = [word for word in pc.unique(text).to_pylist() if is_total(word)]
        words += ["All", "all", "ALL"] if name in roles.time else []
        if words and (name in roles.time or len(sheet.column(name).values) > 1):
            marked = np.isin(text.to_numpy(zero_copy_only=False), words)
            total[rows[marked]] = True
            found |= set(text.filter(marked).to_pylist())
    return total, found


def note_totals(labels: set[str], columns: set[str], rows: int, log: Log) -> None:
    """Name the totals that were left out: `labels` of rows, and `columns` of a wide table."""
    for found, amount in (
        (labels, counted(rows, "row")),
        (columns, counted(len(columns), "column")),
    ):
        if found:
            log.notes.append(
                f"Left out {amount} of totals ({quoted(*sorted(found))}); --keep-totals keeps "
                "those that have a time."
            )
