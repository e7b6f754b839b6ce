"""A watch's first run, its later ones, and a dismissal. Each gives what is then written."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from posstend_jax.charts.monitor import Progress
from posstend_jax.detection.result import Detection
from posstend_jax.results.preparation import Prepared, prepare
from posstend_jax.routine.alignment import aligned
from posstend_jax.routine.flags import Flags, choices
from posstend_jax.routine.folder import Kept, side_files
from posstend_jax.routine.versions import show_delays, with_version
from posstend_jax.tables import Table, read_table
from posstend_jax.tables.reader import read_beside_map
from posstend_jax.watch.watch import Watch

_DATA = ("suppressed_below", "suppressed", "exclude", "coordinates", "neighbours", "labels")
_DATA += ("strata", "regions", "covariates", "expected", "corrected", "reports")
_LEARNED = (
    "Earlier runs show that reports come late, so the latest counts are judged against the share "
    "that should be in, at a limit that allows for judging them again."
)
_FIRST = {
    "previous": None,
    "new_periods": 0,
    "revised_counts": 0,
    "new_locations": [],
    "new_categories": [],
}


class Outcome(NamedTuple):
    """What a run leaves to be written."""

    kept: Kept
    prepared: Prepared
    detection: Detection


def _copies(paths: dict[str, Path]) -> dict[str, tuple[str, bytes]]:
    return {key: (path.name, path.read_bytes()) for key, path in paths.items()}


def _prepared(table: Table, kept: Kept, options: dict[str, Any]) -> Prepared:
    fixed: dict[str, Any] = {"baseline_end": table.times[kept.watch.baseline - 1]}
    fixed["geography"] = kept.watch.has_map
    return prepare(table, **options | fixed)


def first_run(file: Path, flags: Flags, progress: Progress | None) -> Outcome:
    """Fix the flags, the baseline and the limit."""
    paths = dict(flags.files())
    reading, options = flags.arguments(paths)
    table = read_beside_map(file, reading, options.get("geojson"), options.get("coordinates"))
    prepared = prepare(table, **options, lasting=True)
    arguments = prepared.options() | {"baseline": prepared.baseline, "progress": progress}
    watch = Watch(table.counts, table.population, **arguments)
    flags = replace(flags, chosen=choices(file, reading, table))
    versions = with_version(None, table, 0) if table.reports is None else None
    kept = Kept(watch, table, flags, _FIRST, _copies(paths), versions)
    return Outcome(kept, prepared, watch.detection(arguments["labels"]))


def later_run(file: Path, typed: Flags, kept: Kept) -> Outcome:
    """Take the table as it stands now."""
    baseline_end = {"baseline_end": kept.table.times[kept.watch.baseline - 1]}
    flags = kept.flags.then(typed, kept.watch.settings | baseline_end)
    with side_files(flags, kept.files) as (paths, notes):
        reading, options = flags.arguments(paths)
        try:
            table = read_table(file, **reading)
        except ValueError as error:
            raise ValueError(
                f"{error} The watch reads each table as its first run did, and nothing was "
                "changed. Mend the file, or start a new watch with another --out."
            ) from None
        table, run = aligned(replace(table, notes=(*table.notes, *notes)), kept.table)
        versions = None
        if table.reports is None:
            versions = with_version(kept.versions, table, run["new_periods"])
            if kept.table.reports is not None or show_delays(versions):
                table = replace(table, reports=versions, notes=(*table.notes, _LEARNED))
        prepared, files = _prepared(table, kept, options), _copies(paths)
    data = {name: value for name, value in prepared.options().items() if name in _DATA}
    found = kept.watch.revise(table.counts, table.population, **data)
    return Outcome(Kept(kept.watch, table, flags, run, files, versions), prepared, found)


def dismissal(kept: Kept) -> Outcome:
    """The last run's results again, with the watch's events as they are now."""
    with side_files(kept.flags, kept.files, prefer_copies=True) as (paths, _):
        prepared = _prepared(kept.table, kept, kept.flags.arguments(paths)[1])
    return Outcome(kept, prepared, kept.watch.detection(prepared.options()["labels"]))
