"""The steps from a source to a `Table`, in order."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .calendars import Calendar
from .columns import Roles, assign_roles
from .formats import load
from .labels import label_axis
from .options import Log, Options
from .plausibility import check_counts, refuse_identifiers, refuse_too_large, warn_of_lone_labels
from .population import find_population, from_column, from_sheet
from .rows import filtered, without_clutter, without_totals, without_unplaced
from .sheet import Sheet
from .table import Table
from .tally import Layout, check_repeats, tally
from .timeline import make_timeline, periods_in, refuse_strays, spaced, target_calendar
from .times import Times, read_times, time_column
from .wording import counted, quoted


def assemble(source: Any, options: Options) -> Table:
    """Read a source, or raise a ValueError that names the place and the fix."""
    log = Log()
    sheet = load(source, options, log)
    rows_read, satscan = len(sheet), sheet.details["format"] == "satscan"
    sheet = filtered(without_clutter(sheet, log), options.where, log)
    census = find_population(sheet, options, log)
    sheet, roles = assign_roles(sheet, options, not isinstance(census, Sheet) and census, log)
    refuse_identifiers(sheet, roles)
    sheet = without_unplaced(without_totals(sheet, roles, options, log), roles, log)
    absent = options.absent or ("zero" if satscan or not roles.count else "missing")
    sheet, layout = _lay_out(sheet, roles, census, absent, options, log)

    summed = 0
    if roles.count:
        summed = check_repeats(sheet, roles, layout, options.sum_repeats or satscan, options)
    else:
        _check_line_list(sheet, roles, layout, options, log)
    if summed:
        log.notes.append(f"Added {counted(summed, 'row')} to earlier ones with the same key.")
    if absent == "missing":
        warn_of_lone_labels(sheet, roles, log)
    found = tally(sheet, roles, layout, absent, options, log)

    population, joined = None, None
    if isinstance(census, Sheet):
        population, joined = from_sheet(census, roles, layout, options, log)
    elif roles.population:
        population = from_column(sheet, roles, layout, options, log)
    categories, timeline = layout.categories, layout.timeline
    if len(roles.count) > 1:
        prefixes = [f"{label} / " for label in categories] if roles.category else [""]
        categories = [prefix + name for prefix in prefixes for name in roles.count]
        if population is not None and population.shape[1] > 1:
            population = population.repeat(len(roles.count), axis=1)
    table = Table(
        counts=found.counts,
        population=population,
        locations=tuple(layout.locations),
        categories=tuple(categories),
        times=tuple(map(timeline.calendar.label, timeline.periods)),
        suppressed=found.suppressed,
        suppressed_below=found.suppressed_below,
        calendar=timeline.calendar.name,
    )
    check_counts(table, np.bincount(timeline.index, minlength=timeline.size), log)
    _check_population(table, sheet, roles, layout, log)
    shape = "wide" if len(roles.count) > 1 or sheet.repeats > 1 else "long"
    record = {
        "name": sheet.name,
        **sheet.details,
        "layout": shape if roles.count else "line list",
        "columns": {role: list(names) for role, names in vars(roles).items()},
        "unused_columns": roles.spare(sheet),
        "rows": {
            "read": rows_read,
            "used": sheet.source_rows,
            "left_out": log.left_out,
            "summed": summed,
        },
        "absent": absent,
        "absent_cells": found.absent,
        "negative_counts": found.negative,
        "population_file": joined,
        "options": options.stated(),
    }
    return replace(table, notes=tuple(log.notes), warnings=tuple(log.warnings), source=record)


def _lay_out(
    sheet: Sheet, roles: Roles, census: object, absent: str, options: Options, log: Log
) -> tuple[Sheet, Layout]:
    """The rows within the range of time asked for, and the cell of each."""
    satscan = sheet.details["format"] == "satscan"
    column = time_column([sheet.column(name) for name in roles.time])
    times = read_times(column, options, log, satscan=satscan)
    sheet, times = _within_range(sheet, times, options, log)
    times = spaced(times, options, events=not roles.count or absent == "zero")
    calendar = target_calendar(times, options, log, line_list=not roles.count)
    periods = periods_in(times, calendar)
    first, last = int(periods.min()), int(periods.max())
    if absent == "zero":  # No row need fall in the first or the last period.
        first = min(first, _bound(calendar, options, "start", first))
        last = max(last, _bound(calendar, options, "end", last))

    # SaTScan lists a location with no cases in its population file alone.
    extra = []
    if satscan and isinstance(census, Sheet) and census.details["format"] == "satscan":
        extra = filtered(census, _on_location(options, census), Log()).column("location").values
    location, locations = label_axis(sheet, roles.location, ", ", log, extra)
    category, categories = label_axis(sheet, roles.category, " / ", log)
    shape = len(locations), len(categories) * max(1, len(roles.count)), last - first + 1
    refuse_too_large(shape, calendar.unit, roles, times, options)
    timeline = make_timeline(times, calendar, first, last)
    if absent == "zero" and timeline.steps.max() > 1:
        _note_part_periods(times, calendar, first, last, log)
    return sheet, Layout(locations, categories, location * len(categories) + category, timeline)


def _on_location(options: Options, census: Sheet) -> tuple[str, ...]:
    """The conditions on locations that the population file can meet."""
    known = set(census.column("location").values)
    return tuple(
        condition
        for condition in options.where
        if condition.casefold().startswith("location") and condition.partition("=")[2] in known
    )


def _bound(calendar: Calendar, options: Options, which: str, default: int) -> int:
    text = getattr(options, which)
    return default if text is None else calendar.span(str(text), f"--{which}")[which == "end"]


def _within_range(sheet: Sheet, times: Times, options: Options, log: Log) -> tuple[Sheet, Times]:
    column, calendar, periods = times
    if options.start is None and options.end is None:
        refuse_strays(times)
        return sheet, times
    first, last = int(periods.min()), int(periods.max())
    # A week typed for a table of dates is a week of the system that the dates are counted in.
    weeks = Calendar("mmwr-week" if options.weeks == "mmwr" else "iso-week")
    bounds = []
    for which, default in (("start", first), ("end", last)):
        if calendar.name == "day" and "w" in str(getattr(options, which)).casefold():
            week = _bound(weeks, options, which, default)
            bounds.append(weeks.first_day(week) + 6 * (which == "end"))
        else:
            bounds.append(_bound(calendar, options, which, default))
    kept = (periods >= bounds[0]) & (periods <= bounds[1])
    if not kept.any():
        raise ValueError(
            f"No row lies within --start and --end: {sheet.name} runs from "
            f"{calendar.label(first)} to {calendar.label(last)}."
        )
    rows = kept[column.codes]
    sheet = sheet.without(~rows, "out_of_range", log)
    values = [text for text, keep in zip(column.values, kept, strict=True) if keep]
    codes = (np.cumsum(kept) - 1)[column.codes[rows]]
    column = replace(column, codes=codes, values=values, place=sheet.place)
    return sheet, Times(column, calendar, periods[kept])


def _note_part_periods(times: Times, calendar: Calendar, first: int, last: int, log: Log) -> None:
    own = times.calendar
    start, end = int(times.periods.min()), int(times.periods.max())
    if own.first_day(start) > calendar.first_day(first) or own.first_day(
        end + 1
    ) < calendar.first_day(last + 1):
        log.notes.append(
            f"The rows run from {own.label(start)} to {own.label(end)}, so the first or the last "
            f"{calendar.unit} may be incomplete; --start and --end leave one out."
        )


def _check_line_list(
    sheet: Sheet, roles: Roles, layout: Layout, options: Options, log: Log
) -> None:
    """Refuse to take for a line list what is laid out like a table of counts."""
    if options.line_list:
        return
    sizes = np.bincount(pd.factorize(layout.keys())[0])
    series, steps = len(pd.unique(layout.series)), len(pd.unique(layout.timeline.step))
    even = np.mean(sizes == np.median(sizes)) > 0.95 and len(sizes) > 0.8 * series * steps
    if even and series > 1 and len(sheet) >= 20:
        raise ValueError(
            f"Found no column of counts in {sheet.name}, yet every location and time has as many "
            "rows as the next. Name the counts with --count, or pass --line-list if each row is "
            f"one case. The columns are {quoted(*sheet.arrays, most=40)}."
        )
    log.notes.append("There is no column of counts, so each row was counted as one case.")


def _check_population(table: Table, sheet: Sheet, roles: Roles, layout: Layout, log: Log) -> None:
    """Refuse cases with no population. A series with neither becomes missing."""
    population = table.population
    if population is None or (population > 0).all():
        return
    unknown = np.broadcast_to(np.isnan(population), table.counts.shape)
    if (faulty := (unknown | (population == 0)) & (table.counts > 0)).any():
        location, category, time = np.argwhere(faulty)[0]
        series = location * layout.shape[1] + category // max(1, len(roles.count))
        rows = (layout.series == series) & (layout.timeline.index == time)
        place = f" ({sheet.place(int(rows.argmax()))})" if rows.any() else ""
        name = table.series_name(table.locations[location], table.categories[category])
        raise ValueError(
            f"{name} in {table.times[time]}{place} has a count of "
            f"{table.counts[location, category, time]:,.0f} but "
            f"{'no population' if unknown[location, category, time] else 'a population of 0'}. "
            "Mend it, leave the rows out with --where, or do without: --population none."
        )
    if unknown.any():
        series = counted(int(unknown.any(axis=-1).sum()), "series", "series")
        log.notes.append(f"Read {series} with neither cases nor a population as missing.")
        table.counts[unknown] = np.nan
        population[np.isnan(population)] = 1.0
