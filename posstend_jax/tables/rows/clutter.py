"""The rows that are not data: blanks, footnotes, and those with no time or place."""

import re

import numpy as np

from posstend_jax.tables.columns.roles import Roles
from posstend_jax.tables.options import Log
from posstend_jax.tables.sheet import Sheet, is_number, pc
from posstend_jax.wording import counted, quoted


def without_clutter(sheet: Sheet, log: Log) -> Sheet:
    """Leave out blank rows, repeats of the header, and notes, which fill one cell of a row."""
    names = list(sheet.arrays)
    if len(names) < 2 or sheet.details["format"] == "xarray":
        return sheet
    # Most rows show by their first few cells that they are data, so the rest are never looked at.
    rows = np.arange(len(sheet))
    filled, echoes, wordy = (np.zeros(len(sheet), dtype=np.int16) for _ in range(3))
    for position, name in enumerate(names):
        text = sheet.text(name, rows)
        present = _mask(pc.not_equal(text, ""))
        filled[rows] += present
        echoes[rows] += _mask(pc.equal(text, name))
        wordy[rows] += present & (position == 0)
        rows = rows[(filled[rows] < 2) | (echoes[rows] > 0)]
    typed = sheet.details["format"] in ("dataframe", "parquet")
    clutter = {
        "blank": filled == 0,
        "footnote": (filled == 1) & (wordy == 1) & (not typed),
        "repeated_header": echoes >= max(2, len(names) - 1),
    }
    kept = np.ones(len(sheet), dtype=bool)
    for reason, mask in clutter.items():
        sheet, kept = sheet.without(mask[kept], reason, log), kept & ~mask
    return not_empty(sheet, "has no rows of data")


def without_unplaced(sheet: Sheet, roles: Roles, log: Log) -> Sheet:
    """Leave out the rows that lack a time or a location, unless that loses much of the table."""
    if roles.count:
        dated = np.ones(len(sheet), dtype=bool)
        for name in roles.time:
            dated &= sheet.column(name).rows_where(lambda text: re.search(r"\d|^\w{3,9}$", text))
        rows, figures = np.flatnonzero(~dated), np.zeros(len(sheet), dtype=bool)
        for name in roles.count if len(rows) else ():
            figures[rows] |= np.array([*map(is_number, sheet.text(name, rows).to_pylist())])
        sheet = not_empty(sheet.without(~dated & ~figures, "footnote", log), "has no counts")
    for role in ("time", "location"):
        names = getattr(roles, role)
        lacking = blank_rows(sheet, names, undated=role == "time")
        if not lacking.any():
            continue
        first = sheet.place(int(lacking.argmax()))
        if lacking.mean() > (0.2 if roles.count else 0.5) or (roles.count and role == "time"):
            raise ValueError(
                f"There is no {role} in {quoted(*names)} on {counted(int(lacking.sum()), 'row')}, "
                f"first on {first}. Fill it in on every row, choose another column with --{role}, "
                f"or leave the rows out with --where {quoted(names[-1] + '!=')}."
            )
        log.warnings.append(
            f"Left out {counted(int(lacking.sum()), 'row')} with no {role}, first on {first}."
        )
        sheet = sheet.without(lacking, f"no_{role}", log)
    return sheet


def blank_rows(sheet: Sheet, names: tuple[str, ...], *, undated: bool = False) -> np.ndarray:
    words = ("", "na", "n/a", "nat", "nan", "null", "unknown", "missing", ".") if undated else ("",)
    masks = [sheet.column(name).rows_where(lambda text: text.casefold() in words) for name in names]
    return np.logical_or.reduce(masks)


def _mask(array: object) -> np.ndarray:
    return np.asarray(array, dtype=bool)


def not_empty(sheet: Sheet, complaint: str) -> Sheet:
    if not len(sheet):
        raise ValueError(f"{sheet.name} {complaint}.")
    return sheet
