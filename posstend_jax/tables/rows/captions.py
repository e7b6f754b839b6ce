"""The headings and the footer of a table with a column for each period."""

from dataclasses import replace

import numpy as np

from posstend_jax.tables.columns.roles import Roles
from posstend_jax.tables.labels.totals import is_total
from posstend_jax.tables.numerals import is_count_like
from posstend_jax.tables.options import Log, Options
from posstend_jax.tables.rows.clutter import note_passed_over
from posstend_jax.tables.sheet import Sheet, is_number, is_prose


def without_captions(sheet: Sheet, roles: Roles, options: Options, log: Log) -> Sheet:
    """Leave out the footer, and the headings among the rows of counts.

    A row with labels and no counts is data where other rows have empty cells too, or those are
    zeros. The masks here have one entry for each row of the source.
    """
    if sheet.stacked not in roles.time or not sheet.may_have_notes:
        return sheet
    counts, width = sheet.column(roles.count[0]), sheet.repeats
    written = counts.rows_where(bool).reshape(-1, width)
    figures = counts.rows_where(lambda text: text and is_count_like(text)).reshape(-1, width)
    firsts = np.arange(0, len(sheet), width)
    stubs = [name for name in sheet.arrays if name not in (sheet.stacked, *roles.count)]
    labels = [sheet.text(name, firsts).to_pylist() for name in stubs] or [[""] * len(firsts)]
    leading = [next(filter(None, row), "") for row in zip(*labels, strict=True)]
    prose = np.array([is_prose(text) for text in leading])
    # "Printed:" may have a number beside it.
    stamped = np.array([text.endswith(":") for text in leading]) & (figures.sum(axis=1) == 1)
    data = figures.any(axis=1) & ~stamped
    if not data.any():
        return sheet
    below = np.arange(len(data)) > np.flatnonzero(data)[-1]
    after_total = np.array([False, *map(is_total, leading[:-1])]) & (data.sum() > 1)
    opens_footer = prose | after_total | _after_gap(sheet, roles.count[0])
    footer = np.logical_or.accumulate(below & opens_footer)
    heading = ~written.any(axis=1) & ~footer
    if "" in options.zero or not written[data].all():
        labelled = np.array([bool(text) for text in labels[0]])
        heading &= prose | (~labelled & labelled[data].all())
    if stubs:  # A rule of dashes, or a row of units, has neither a label nor a number.
        numbers = counts.rows_where(lambda text: text.isdecimal() or is_number(text))
        unlabelled = np.array([not text for text in leading])
        heading |= unlabelled & ~numbers.reshape(-1, width).any(axis=1) & ~footer
    named = [row for row in np.flatnonzero(heading).tolist() if leading[row]]
    note_passed_over(sheet, {row * width: leading[row] for row in named}, log)
    return sheet.without((footer | heading).repeat(width), "footnote", log)


def _after_gap(sheet: Sheet, count: str) -> np.ndarray:
    """The source's rows that follow a blank row or a note, which has been left out."""
    width = sheet.repeats
    firsts = sheet.rows[::width]
    follows = np.diff(firsts, prepend=-width) > width
    above = replace(sheet, rows=(firsts[follows, None] + np.arange(-width, 0)).ravel())
    follows[follows] = ~above.column(count).rows_where(bool).reshape(-1, width).any(axis=1)
    return follows
