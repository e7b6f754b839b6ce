"""Cases need people."""

import numpy as np

from posstend_jax.tables.columns.roles import Roles
from posstend_jax.tables.counts.cells import RowCells
from posstend_jax.tables.options import Log
from posstend_jax.tables.sheet import Sheet
from posstend_jax.tables.table import Table
from posstend_jax.wording import counted


def check_population(table: Table, sheet: Sheet, roles: Roles, cells: RowCells, log: Log) -> None:
    """Refuse cases with no population. A series with neither becomes missing."""
    population = table.population
    if population is None or (population > 0).all():
        return
    unknown = np.broadcast_to(np.isnan(population), table.counts.shape)
    if (faulty := (unknown | (population == 0)) & (table.counts > 0)).any():
        location, category, time = np.argwhere(faulty)[0]
        series = location * cells.shape[1] + category // max(1, len(roles.count))
        rows = (cells.series == series) & (cells.timeline.index == time)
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
