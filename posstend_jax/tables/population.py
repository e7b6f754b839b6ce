"""Populations, from a column of the table or joined from a table of their own."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .columns import Roles, numeric, time_columns
from .dates import period_headers
from .formats import load
from .labels import UNKNOWN, is_total, match_key, tidy
from .names import role_of
from .numerals import read_numbers
from .options import Log, Options
from .rows import without_clutter
from .sheet import Column, Sheet, joined, same_name
from .tally import Layout
from .times import read_times, time_column
from .wording import counted, quoted


def find_population(sheet: Sheet, options: Options, log: Log) -> str | bool | Sheet:
    """What `population` means: a column, a sheet, or whether to look for a column."""
    source = options.population
    if source is None or isinstance(source, bool):
        return source is not False
    if isinstance(source, str):
        if any(same_name(source, name) for name in sheet.arrays):
            return source
        if source.casefold() == "none":
            return False
    if isinstance(source, str | os.PathLike) and not Path(source).expanduser().exists():
        raise ValueError(
            f"--population {quoted(str(source))} is neither a file nor a column of {sheet.name}, "
            f"whose columns are {quoted(*sheet.arrays, most=40)}."
        )
    own = Options(encoding=options.encoding, location=options.location)
    try:
        return without_clutter(load(source, own, log, holds="population"), Log())
    except ValueError as error:
        if not any(flag in str(error) for flag in ("--sheet", "--header-line", "--separator")):
            raise
        raise ValueError(
            f"{error} That flag applies to the counts only, so save the populations as a plain "
            "table in a file of their own."
        ) from None


def from_column(
    sheet: Sheet, roles: Roles, layout: Layout, options: Options, log: Log
) -> np.ndarray:
    """The population of each cell; gaps are filled from the same series, or the same location."""
    values = _read(sheet, roles.population[0], options, log)
    known = ~np.isnan(values)
    weights = known.astype(float)
    if roles.count and layout.repeats().any():
        groups = pd.Series(values).groupby(layout.keys())
        if (groups.max() > groups.min()).any():
            log.notes.append("Repeated rows have different populations, which were summed too.")
            known &= (groups.transform("count") == groups.transform("size")).to_numpy()
            weights = known / groups.transform("size").to_numpy()
        else:
            log.notes.append("Repeated rows have the same population, which was counted once.")
    with np.errstate(invalid="ignore"):
        population = layout.total(np.where(known, values, 0)) / layout.total(weights)
    low, high = (f.reduce(population, axis=1, keepdims=True) for f in (np.fmin, np.fmax))
    if not (high > low).any():
        population = high
    steps = np.arange(layout.timeline.size)
    for location, category in np.argwhere(np.isnan(population).any(axis=-1)):
        series = population[location, category]
        if (seen := ~np.isnan(series)).any():
            series[:] = np.interp(steps, steps[seen], series[seen])
    if not known.all():
        log.notes.append(
            f"The population is missing on {counted(int((~known).sum()), 'row')}, first on "
            f"{sheet.place(int(known.argmin()))}, and was filled in from neighbouring periods."
        )
    return population


def from_sheet(
    sheet: Sheet, roles: Roles, layout: Layout, options: Options, log: Log
) -> tuple[np.ndarray, dict[str, Any]]:
    """Populations joined by location and time, and by category where the sheet has that column."""
    satscan, rows = sheet.details["format"] == "satscan", sheet.source_rows
    if len(across := period_headers(sheet.arrays)) >= 2:
        sheet = sheet.lengthened(across, "population")
    place, location = _locations(sheet, roles, layout.locations)
    shared = [own for name in roles.category for own in sheet.arrays if same_name(own, name)]
    shared = shared if len(shared) == len(roles.category) else []
    series = location
    if shared:
        category = _positions(_key_column(sheet, shared, " / "), layout.categories)
        series = np.where(
            (location < 0) | (category < 0), -1, location * layout.shape[1] + category
        )
    free = [name for name in sheet.arrays if name not in (*place, *shared)]
    time = [name for name in free if any(same_name(name, other) for other in roles.time)]
    time = list(time_columns(sheet, free)) or time
    name = _value_column(sheet, [name for name in free if name not in time])
    sheet, series = sheet.without(series < 0, "unused", Log()), series[series >= 0]
    if not len(sheet):
        raise ValueError(
            f"No row of {sheet.name} has a category of the counts in {quoted(*shared)}."
        )

    timeline = layout.timeline
    wanted = np.array([timeline.calendar.in_years(period) for period in timeline.periods])
    when = np.zeros(len(sheet))
    column = time_column([sheet.column(part) for part in time]) if time else None
    if column and len(column.values) > 1:
        indexed = timeline.calendar.name == "index"
        own = replace(options, period="index" if indexed else None)
        times = read_times(column, own, Log(), satscan=satscan, census=True)
        if (times.calendar.name == "index") != indexed:
            raise ValueError(
                f"{column.cite(0)} cannot be matched with the counts' times, such as "
                f"{timeline.calendar.label(timeline.first)}. Write both the same way."
            )
        when = np.array([times.calendar.in_years(p) for p in times.periods.tolist()])[column.codes]
        if times.calendar.name == "year" and not satscan:
            wanted = np.floor(wanted) + 0.5

    frame = pd.DataFrame({"series": series, "when": when, "n": _read(sheet, name, options, log)})
    if not (satscan or options.sum_repeats):
        frame = frame.drop_duplicates()
        if (again := frame.duplicated(["series", "when"])).any():
            raise ValueError(
                f"{sheet.place(int(again.idxmax()))} gives a second population for the same "
                "location and time. Keep one, or add them up with --sum-repeats."
            )
    elif not satscan:
        _refuse_totals(sheet, [other for other in free if other not in (*time, name)])
    frame = frame.dropna()
    if when.any() and len(frame):
        known = frame.assign(location=frame["series"] // (layout.shape[1] if shared else 1))
        _note_coverage(sheet.name, known, wanted, layout.locations, log)
    totals = frame.groupby(["series", "when"], as_index=False).sum().to_numpy()
    population = np.full((layout.shape[0], layout.shape[1] if shared else 1, len(wanted)), np.nan)
    for block in np.split(totals, np.flatnonzero(np.diff(totals[:, 0])) + 1) if len(totals) else ():
        population.reshape(-1, len(wanted))[int(block[0, 0])] = np.interp(wanted, *block.T[1:])
    columns = {"location": place, "category": shared, "time": time, "population": [name]}
    used = {"read": rows, "used": sheet.source_rows}
    return population, {"name": sheet.name, **sheet.details, "columns": columns, "rows": used}


def _read(sheet: Sheet, name: str, options: Options, log: Log) -> np.ndarray:
    values = read_numbers(sheet, name, options, log, whole=False).values
    if (negative := values < 0).any():
        column = sheet.column(name)
        raise ValueError(
            f"{column.cite(column.codes[negative.argmax()])} is a negative population. Mend it, or "
            "read it as missing with --missing."
        )
    return values


def _key_column(sheet: Sheet, names: list[str], separator: str) -> Column:
    columns = [sheet.column(name) for name in names]
    return joined(
        [c.mapped([tidy(text) or UNKNOWN for text in c.values]) for c in columns], separator
    )


def _positions(column: Column, labels: list[str]) -> np.ndarray:
    """For each row, the position of its label among `labels`, or -1."""
    exact = {label: index for index, label in enumerate(labels)}
    loose = {match_key(label): index for label, index in exact.items()}
    found = [exact.get(text, loose.get(match_key(text), -1)) for text in column.values]
    return np.array(found)[column.codes]


def _locations(sheet: Sheet, roles: Roles, labels: list[str]) -> tuple[list[str], np.ndarray]:
    """The columns that name the most of the table's locations, and each row's location."""
    names = sorted(sheet.arrays, key=lambda name: role_of(name) != "location")
    choices = [[name] for name in names if role_of(name) not in ("population", "year")]
    if len(roles.location) > 1:
        choices.append([own for name in roles.location for own in names if same_name(own, name)])
    found = [(c, _positions(_key_column(sheet, c, ", "), labels)) for c in choices if c]
    place, rows = max(
        found, key=lambda pair: len(set(pd.unique(pair[1])) - {-1}), default=([], np.array([]))
    )
    present = set(pd.unique(rows))
    if lacking := [label for index, label in enumerate(labels) if index not in present]:
        raise ValueError(
            f"{sheet.name} has no population for {counted(len(lacking), 'location')}: "
            f"{quoted(*lacking)}. Add the rows, spelt as in the counts, or leave a location out "
            f"with --where {quoted(f'{roles.location[0]}!={lacking[0]}')}."
        )
    return place, rows


def _value_column(sheet: Sheet, free: list[str]) -> str:
    names = [name for name in free if name.casefold() == "population"]
    names = names or numeric(sheet, free, "population") or numeric(sheet, free)
    if len(names) != 1:
        raise ValueError(
            f"Cannot tell which of {quoted(*(names or sheet.arrays), most=20)} in {sheet.name} "
            'holds the populations. Name that column "population".'
        )
    return names[0]


def _refuse_totals(sheet: Sheet, names: list[str]) -> None:
    for column in map(sheet.column, names):
        for code, text in enumerate(column.values if 1 < len(column.values) < 1000 else ()):
            if is_total(text):
                raise ValueError(
                    f"Summing would count people twice: {column.cite(code)} is a total. "
                    "Keep either the totals or their parts in that file."
                )


def _note_coverage(
    name: str, known: pd.DataFrame, wanted: np.ndarray, labels: list[str], log: Log
) -> None:
    """Say where populations were interpolated, and where they were held constant."""
    times = known.groupby("location")["when"]
    first, last = times.min(), times.max()
    inside = (wanted >= first.min() - 0.5) & (wanted <= last.max() + 0.5)
    if not np.isin(wanted[inside], known["when"]).all():
        log.notes.append(f"Populations were interpolated between the times in {name}.")
    short = first.index[(first > wanted[0] + 0.5) | (last < wanted[-1] - 0.5)]
    if len(short):
        which = "" if len(short) == len(labels) else f" for {quoted(*(labels[i] for i in short))}"
        (log.notes if inside.any() else log.warnings).append(
            f"The times in {name} do not span the counts{which}: they run from "
            f"{int(first[short[0]])} to {int(last[short[0]])}. Periods outside them took the "
            "nearest population."
        )
