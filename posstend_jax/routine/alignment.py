"""This run's table beside the last run's: the same periods and labels, or a refusal."""

from dataclasses import replace
from typing import Any

import numpy as np

from posstend_jax.tables.table import Table
from posstend_jax.wording import counted, quoted

_UNSETTLED = 8  # of the latest periods, whose counts may all be revised
_FEWEST_CELLS = 20  # that can tell a revision from another table
_ELSEWHERE = "If it is meant to be watched, give it a new folder with --out."


def _refuse(new: Table, fault: str, fix: str = _ELSEWHERE) -> ValueError:
    return ValueError(f"{new.source.get('name', 'The table')} {fault}. Nothing was changed. {fix}")


def _periods(new: Table, old: Table) -> slice:
    """The new table's periods from the watch's first."""
    watched = f"the watch has {old.times[0]} to {old.times[-1]}"
    if new.unit != old.unit or not set(old.times) & set(new.times):
        raise _refuse(new, f"is another table: it has {new.extent}, and {watched}")
    if old.times[0] not in new.times or old.times[-1] not in new.times:
        fault = f"is shorter than the last table: it has {new.times[0]} to {new.times[-1]}"
        raise _refuse(new, f"{fault}, and {watched}", "Give the whole table, with the latest rows.")
    times = slice(new.times.index(old.times[0]), None)
    if new.times[times][: len(old.times)] != old.times:
        fault = f"has other {new.unit}s than the last table from {old.times[0]} to {old.times[-1]}"
        raise _refuse(new, fault, "If they are weeks, say which kind with --weeks.")
    return times


def _labels(new: Table, old: Table, axis: str) -> tuple[tuple[str, ...], np.ndarray]:
    """The known labels and then the new ones, and the place among them of each of the table's."""
    known, given = getattr(old, axis), getattr(new, axis)
    gone = sorted(set(known) - set(given))
    if 2 * len(gone) >= len(known):
        raise _refuse(new, f"is another table: it lacks the {axis} {quoted(*gone)}")
    place = {label: index for index, label in enumerate(dict.fromkeys((*known, *given)))}
    return tuple(place), np.array([place[label] for label in given])


def _changed(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    return (new != old) & ~(np.isnan(new) & np.isnan(old))


def aligned(new: Table, old: Table) -> tuple[Table, dict[str, Any]]:
    """The new table with the known labels first, and what differs, as JSON values.

    A series that the new table lacks keeps its stored counts, and has none after them.
    """
    times = _periods(new, old)
    (locations, rows), (categories, columns) = (
        _labels(new, old, a) for a in ("locations", "categories")
    )
    if (new.population is None) != (old.population is None):
        has = "no populations" if new.population is None else "populations"
        raise _refuse(new, f"is another table: it has {has}, unlike the last")
    known = tuple(map(slice, old.counts.shape))

    def laid_over(stored: Any, given: Any, blank: Any) -> np.ndarray:
        whole = np.full((len(locations), len(categories), len(new.times[times])), blank)
        whole[known] = blank if stored is None else stored
        given = np.broadcast_to(blank if given is None else given, new.counts.shape)
        whole[np.ix_(rows, columns)] = given[..., times]
        return whole

    def by_label(stored: Any, given: Any, places: np.ndarray) -> tuple[str, ...] | None:
        labels = dict(enumerate(stored or ())) | dict(zip(places, given or (), strict=False))
        return given and tuple(labels[index] for index in range(len(labels)))

    def by_delay(given: np.ndarray) -> np.ndarray:
        return np.stack([laid_over(None, each, np.nan) for each in np.moveaxis(given, -1, 0)], -1)

    def covariate(name: str, given: np.ndarray) -> np.ndarray:
        if given.shape[:2] == (1, 1):
            return np.broadcast_to(given, (1, 1, len(new.times)))[..., times]
        return laid_over(old.covariates.get(name), given, np.nan)

    counts = laid_over(old.counts, new.counts, np.nan)
    revised = _changed(counts[known], old.counts)
    settled = slice(max(len(old.times) - _UNSETTLED, len(old.times) // 2))
    held = (np.fmax(counts[known], old.counts) > 0)[..., settled]
    if held.sum() >= _FEWEST_CELLS and (share := revised[..., settled][held].mean()) > 0.5:
        until = old.times[settled][-1]
        raise _refuse(new, f"is another table: {share:.0%} of its counts up to {until} differ")

    notes, warnings = list(new.notes), list(new.warnings)
    if times.start:
        notes.append(f"Left out {counted(times.start, new.unit)} before the watch's first.")
    for labels, given in ((old.locations, new.locations), (old.categories, new.categories)):
        if gone := sorted(set(labels) - set(given)):
            warnings.append(
                f"The table has no rows for {quoted(*gone)} any more, so nothing new is known "
                "there. The earlier counts are kept. If a name has changed, spell it as before."
            )
    below = new.suppressed_below or old.suppressed_below
    people = None if new.population is None else laid_over(old.population, new.population, np.nan)
    table = replace(
        new,
        counts=counts,
        population=people,
        suppressed=laid_over(old.suppressed, new.suppressed, False) if below else None,
        suppressed_below=below,
        locations=locations,
        categories=categories,
        times=new.times[times],
        notes=tuple(notes),
        warnings=tuple(warnings),
        groups=by_label(old.groups, new.groups, columns),
        regions=by_label(old.regions, new.regions, rows),
        covariates={name: covariate(name, each) for name, each in new.covariates.items()},
        expected=None if new.expected is None else laid_over(old.expected, new.expected, np.nan),
        corrected=laid_over(old.corrected, new.corrected, False),
        reports=None if new.reports is None else by_delay(new.reports),
    )
    return table, {
        "previous": old.times[-1],
        "new_periods": len(table.times) - len(old.times),
        "revised_counts": int(revised.sum()),
        "new_locations": list(locations[len(old.locations) :]),
        "new_categories": list(categories[len(old.categories) :]),
    }
