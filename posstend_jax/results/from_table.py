"""`detect_table`: detection with labels, from a source or a `Table`."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from posstend_jax.results.labelled import TableDetection
from posstend_jax.tables.options import Options
from posstend_jax.tables.reader import read_table
from posstend_jax.tables.table import Table
from posstend_jax.tables.times.calendars import calendar_of
from posstend_jax.wording import counted, quoted

SHORTEST_BASELINE = 4
_PERIODS_A_YEAR = {"quarter": 4, "month": 12, "week": 52.1775, "day": 365.25}
_LONGEST_BASELINE_YEARS = 5


def detect_table(
    source: Any, *, baseline_end: str | int | None = None, **options: Any
) -> TableDetection:
    """Find the hot-spots in a file, a DataFrame, a DataArray or a `Table`.

    Args:
        source: A `Table`, or anything that `read_table` reads.
        baseline_end: The last period of the baseline, such as "2006" or "2006-W52". By default
            the baseline is about the first half of the table, and a note says where it ends.
        **options: Those of `read_table`, and those of `detect` such as `method`, `arl0` and
            `seed`. The season comes from the calendar unless it is given.

    Raises:
        ValueError: The source cannot be read, or the baseline does not fit it.
    """
    reading = {f.name: options.pop(f.name) for f in fields(Options) if f.name in options}
    if isinstance(source, Table) and reading:
        raise ValueError(f"A Table is already read: pass {', '.join(reading)} to read_table.")
    table = source if isinstance(source, Table) else read_table(source, **reading)
    table, baseline = with_baseline(table, baseline_end)

    from posstend_jax.detection.detect import (
        detect,  # JAX loads only once the input is known to be good.
    )

    options.setdefault("season", table.season)
    if table.suppressed_below is not None:
        options |= {"suppressed_below": table.suppressed_below, "suppressed": table.suppressed}
    labels = (table.locations, table.categories, table.times)
    detection = detect(table.counts, table.population, baseline, labels=labels, **options)
    return TableDetection(table, detection, baseline)


def with_baseline(table: Table, end: str | int | None) -> tuple[Table, int]:
    """The number of periods in the baseline, and the table with a note if that was chosen."""
    times = table.times
    if len(times) <= SHORTEST_BASELINE:
        raise ValueError(
            f"The table has {counted(len(times), table.unit)} ({times[0]} to {times[-1]}), but "
            f"needs {SHORTEST_BASELINE + 1}: {SHORTEST_BASELINE} for the baseline and 1 to monitor."
            " Add earlier data, or check --time and --period."
        )
    if end is None:
        size = _usual_baseline(table)
        note = (
            f"The baseline was taken to be the first {counted(size, table.unit)}, to "
            f"{times[size - 1]}; --baseline-end changes that."
        )
        return replace(table, notes=(*table.notes, note)), size
    size = _position(table, str(end)) + 1
    if not SHORTEST_BASELINE <= size < len(times):
        fault = "leaves nothing to monitor"
        if size < SHORTEST_BASELINE:
            fault = f"gives a baseline of {counted(max(size, 0), table.unit)}"
            fault += f", and it needs at least {SHORTEST_BASELINE}"
        raise ValueError(
            f"--baseline-end {quoted(str(end))} {fault}. The table runs from {times[0]} to "
            f"{times[-1]}: choose from {times[SHORTEST_BASELINE - 1]} to {times[-2]}."
        )
    return table, size


def _position(table: Table, text: str) -> int:
    if text in table.times:
        return table.times.index(text)
    calendar = calendar_of(table.calendar, table.times[0])
    last = calendar.span(text, "--baseline-end")[1]
    return last - calendar.span(table.times[0], "The table's first time")[0]


def _usual_baseline(table: Table) -> int:
    """Half of the periods, cut to whole years, up to five, where periods are shorter than one."""
    size = len(table.times) // 2
    if a_year := _PERIODS_A_YEAR.get(table.unit):
        years = min(int((size + 1) / a_year), _LONGEST_BASELINE_YEARS)
        size = round(years * a_year) or size
    return int(np.clip(size, SHORTEST_BASELINE, len(table.times) - 1))
