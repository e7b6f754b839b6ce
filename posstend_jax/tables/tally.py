"""Rows into cells: repeats, absences, corrections and suppression."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from posstend_jax.tables.columns import Roles, numeric
from posstend_jax.tables.labels import is_total
from posstend_jax.tables.names import role_of
from posstend_jax.tables.numerals import Numbers, read_numbers, with_flags
from posstend_jax.tables.options import Log, Options
from posstend_jax.tables.sheet import Sheet
from posstend_jax.tables.timeline import Timeline
from posstend_jax.wording import counted, quoted


@dataclass(frozen=True)
class Layout:
    """Where each row of a sheet goes.

    Attributes:
        locations: The labels of the first axis.
        categories: Those that the category columns give, before a wide table multiplies them.
        series: For each row, its location times the number of categories plus its category.
        timeline: The last axis.
    """

    locations: list[str]
    categories: list[str]
    series: np.ndarray
    timeline: Timeline

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of one column's tensor."""
        return len(self.locations), len(self.categories), self.timeline.size

    def total(self, weights: np.ndarray | None = None) -> np.ndarray:
        """The sum of the rows' weights in each cell, or else the number of its rows."""
        return np.bincount(self._cells, weights, int(np.prod(self.shape))).reshape(self.shape)

    @cached_property
    def _cells(self) -> np.ndarray:
        return self.series * self.timeline.size + self.timeline.index

    def keys(self) -> np.ndarray:
        """A number for each row, which it shares only with its repeats."""
        return self.series * (int(self.timeline.step.max()) + 1) + self.timeline.step

    @cached_property
    def repeats(self) -> np.ndarray:
        """The rows whose location, category and time an earlier row has."""
        if self.total().max() <= 1:
            return np.zeros(len(self.series), dtype=bool)
        return pd.Index(self.keys()).duplicated()


class Tally(NamedTuple):
    """The counts, with what is known of the missing ones."""

    counts: np.ndarray
    suppressed: np.ndarray | None
    suppressed_below: int | None
    absent: int
    negative: int


def check_repeats(
    sheet: Sheet, roles: Roles, layout: Layout, summed: bool, options: Options
) -> int:
    """How many rows repeat a key. Refuses them unless they can be `summed`."""
    repeats = layout.repeats
    if not repeats.any():
        return 0
    spare = roles.spare(sheet)
    if summed:
        for name in () if options.keep_totals else spare:
            column = sheet.column(name)
            few = column.values if 1 < len(column.values) < 1000 else []
            if totals := [text for text in few if is_total(text) or text.casefold() == "all"]:
                raise ValueError(
                    f"Summing would count cases twice: {column.cite(few.index(totals[0]))} is a "
                    f"total. Read it alone with --where {quoted(f'{name}={totals[0]}')}, or leave "
                    f"it out with --where {quoted(f'{name}!={totals[0]}')}."
                )
        return int(repeats.sum())
    keys, second = layout.keys(), int(repeats.argmax())
    pair = np.array([np.argmax(keys == keys[second]), second])
    key = [
        sheet.text(name, pair)[0].as_py() for name in roles.location + roles.category + roles.time
    ]
    figures = [name for name in numeric(sheet, spare) if role_of(name) in ("other", "count")]
    apart = [n for n in spare if n not in figures and len(set(sheet.text(n, pair).to_pylist())) > 1]
    hint = "Remove one"
    if apart:
        flag = {"location": "--location", "year": "--time"}.get(
            role_of(apart[0]) or "", "--category"
        )
        kept = "".join(f"{flag} {quoted(name)} " for name in getattr(roles, flag[2:]))
        hint = (
            f"They differ in {quoted(*apart)}: keep them apart with {kept}{flag} "
            f"{quoted(apart[0])}, pick one with --where"
        )
    raise ValueError(
        f"{', '.join(text or '(blank)' for text in key)} is repeated: on "
        f"{sheet.place(pair[0]).removesuffix(f' of {sheet.name}')} and {sheet.place(second)} "
        f"({counted(int(repeats.sum()), 'repeat')} in all). {hint}, or add them up with "
        "--sum-repeats."
    )


def tally(
    sheet: Sheet, roles: Roles, layout: Layout, absent: str, options: Options, log: Log
) -> Tally:
    """Count a line list, or place each column of counts; several become categories."""
    columns = [
        with_flags(read_numbers(sheet, name, options, log, whole=True), sheet, roles.spare(sheet))
        for name in roles.count
    ] or [Numbers(np.ones(len(sheet)), np.zeros(len(sheet), dtype=bool), 0)]

    def stacked(tensors: list[np.ndarray]) -> np.ndarray:
        return np.stack(tensors, axis=2).reshape(len(layout.locations), -1, layout.timeline.size)

    rows = layout.total()
    lacking = rows == 0
    if roles.count and absent == "missing" and layout.timeline.steps.max() > 1:
        lacking = layout.total(~layout.repeats) < layout.timeline.steps
    lacking = stacked([lacking] * len(columns))
    counts = stacked([layout.total(column.values) for column in columns])
    # A sum with a suppressed part is not known to be small, so it is only missing.
    marked = stacked([(layout.total(column.suppressed) == 1) & (rows == 1) for column in columns])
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
    return Tally(counts, suppressed, below, int(lacking.sum()), int(negative.sum()))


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
