"""The rows that are not data, or not wanted: blanks, footnotes, totals and those filtered out."""

import re

import numpy as np

from posstend_jax.tables.columns import Roles
from posstend_jax.tables.labels import is_total, match_key, named_totals, summed_totals, tidied
from posstend_jax.tables.numerals import read_numbers
from posstend_jax.tables.options import Log, Options
from posstend_jax.tables.sheet import Sheet, is_number, joined, pc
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
    return _not_empty(sheet, "has no rows of data")


def filtered(sheet: Sheet, conditions: tuple[str, ...], log: Log) -> Sheet:
    """Keep the rows that meet `--where`: any of a column's `=` values, and none of its `!=`."""
    wanted: dict[tuple[str, bool], set[str]] = {}
    for condition in conditions:
        parts = re.fullmatch(r"(.+?)(!?=)(.*)", condition, re.DOTALL)
        if not parts:
            raise ValueError(f"--where {quoted(condition)} is not COLUMN=VALUE or COLUMN!=VALUE.")
        column = sheet.column(sheet.find(parts[1].strip(), "--where"))
        if match_key(parts[3]) not in map(match_key, column.values):
            raise ValueError(
                f"--where names {quoted(parts[3])}, but column {quoted(column.name)} holds only "
                f"{quoted(*column.values, most=10)}."
            )
        wanted.setdefault((column.name, parts[2] == "="), set()).add(match_key(parts[3]))
    for (name, keep), keys in wanted.items():
        named = sheet.column(name).rows_where(lambda text, keys=keys: match_key(text) in keys)
        sheet = sheet.without(named != keep, "filtered", log)
    return _not_empty(sheet, "has no row that meets every --where")


def without_totals(sheet: Sheet, roles: Roles, options: Options, log: Log) -> Sheet:
    """Leave out totals over time, and unless they are wanted, over locations or categories."""
    before, found = sheet.source_rows, []
    untimed = _blank(sheet, roles.time)
    for name in roles.time:
        column = sheet.column(name)
        untimed |= column.rows_where(lambda text: is_total(text) or text.casefold() == "all")
    # A row of totals often says so in its first cell, and leaves blank what it sums over.
    lacking = untimed | (_blank(sheet, roles.location + roles.category) & (not options.keep_totals))
    rows, total = np.flatnonzero(lacking), np.zeros(len(sheet), dtype=bool)
    for name in {next(iter(sheet.arrays)), *roles.location, *roles.category, *roles.time}:
        text = sheet.text(name, rows)
        words = [word for word in pc.unique(text).to_pylist() if is_total(word)]
        words += ["All", "all", "ALL"] if name in roles.time else []
        if words and (name in roles.time or _varies(sheet, name)):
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
    return _not_empty(sheet, "has only rows of totals")


def without_unplaced(sheet: Sheet, roles: Roles, log: Log) -> Sheet:
    """Leave out the rows that lack a time or a location, unless that loses much of the table."""
    if roles.count:
        dated = np.ones(len(sheet), dtype=bool)
        for name in roles.time:
            dated &= sheet.column(name).rows_where(lambda text: re.search(r"\d|^\w{3,9}$", text))
        rows, figures = np.flatnonzero(~dated), np.zeros(len(sheet), dtype=bool)
        for name in roles.count if len(rows) else ():
            figures[rows] |= np.array([*map(is_number, sheet.text(name, rows).to_pylist())])
        sheet = _not_empty(sheet.without(~dated & ~figures, "footnote", log), "has no counts")
    for role in ("time", "location"):
        names = getattr(roles, role)
        lacking = _blank(sheet, names, undated=role == "time")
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


def _blank(sheet: Sheet, names: tuple[str, ...], *, undated: bool = False) -> np.ndarray:
    words = ("", "na", "n/a", "nat", "nan", "null", "unknown", "missing", ".") if undated else ("",)
    masks = [sheet.column(name).rows_where(lambda text: text.casefold() in words) for name in names]
    return np.logical_or.reduce(masks)


def _varies(sheet: Sheet, name: str) -> bool:
    return len(sheet.column(name).values) > 1


def _mask(array: object) -> np.ndarray:
    return np.asarray(array, dtype=bool)


def _not_empty(sheet: Sheet, complaint: str) -> Sheet:
    if not len(sheet):
        raise ValueError(f"{sheet.name} {complaint}.")
    return sheet
