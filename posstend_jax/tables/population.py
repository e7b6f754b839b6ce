"""Where the populations are, those in a column of the table, and the check of either kind."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from posstend_jax.tables.columns import Roles
from posstend_jax.tables.formats import load
from posstend_jax.tables.numerals import read_numbers
from posstend_jax.tables.options import Log, Options
from posstend_jax.tables.rows import without_clutter
from posstend_jax.tables.sheet import Sheet, same_name
from posstend_jax.tables.table import Table
from posstend_jax.tables.tally import Layout
from posstend_jax.wording import counted, quoted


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


def population_column(
    sheet: Sheet, roles: Roles, layout: Layout, options: Options, log: Log
) -> np.ndarray:
    """The population of each cell; gaps are filled from the same series, or the same location."""
    values = read_people(sheet, roles.population[0], options, log)
    known = ~np.isnan(values)
    weights = known.astype(float)
    if roles.count and layout.repeats.any():
        groups: Any = pd.Series(values).groupby(layout.keys())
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


def read_people(sheet: Sheet, name: str, options: Options, log: Log) -> np.ndarray:
    """A column of populations, NaN where there is none."""
    values = read_numbers(sheet, name, options, log, whole=False).values
    if (negative := values < 0).any():
        column = sheet.column(name)
        raise ValueError(
            f"{column.cite(column.codes[negative.argmax()])} is a negative population. Mend it, or "
            "read it as missing with --missing."
        )
    return values


def check_population(table: Table, sheet: Sheet, roles: Roles, layout: Layout, log: Log) -> None:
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
