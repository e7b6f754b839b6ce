"""What is settled about a table before the wait: its baseline, geography and exclusions."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from posstend_jax.results.labelled import TableDetection
from posstend_jax.tables.options import Log
from posstend_jax.tables.places.exclusions import read_exclusions
from posstend_jax.tables.places.geography import BUILT_IN, Geography, read_geography
from posstend_jax.tables.table import Table
from posstend_jax.tables.times.positions import period_positions
from posstend_jax.tensor.counts import LEAST_BASELINE
from posstend_jax.wording import counted, quoted

_PERIODS_A_YEAR = {"quarter": 4, "month": 12, "week": 52.1775, "day": 365.25}
_LONGEST_BASELINE_YEARS = 5
_PLACES = ("coordinates", "coordinate_system", "neighbours", "geojson", "geojson_field")


@dataclass(frozen=True, eq=False)
class Prepared:
    """A table whose notes say what was settled, and the arguments of `detect` for it."""

    table: Table
    baseline: int
    geography: Geography
    arguments: dict[str, Any]

    def options(self) -> dict[str, Any]:
        """The keyword arguments of `detect`, with those that the table gives."""
        table = self.table
        options = {"season": table.season, **self.arguments}
        if table.suppressed_below is not None:
            options |= {"suppressed_below": table.suppressed_below, "suppressed": table.suppressed}
        known = {"strata": table.groups, "regions": table.regions, "expected": table.expected}
        known |= {"covariates": table.covariates or None, "corrected": table.corrected}
        known["reports"] = table.reports
        options = {name: each for name, each in known.items() if each is not None} | options
        return options | {"labels": (table.locations, table.categories, table.times)}

    def detect(self, **more: Any) -> TableDetection:
        """Run the detection, with any more arguments of `detect`."""
        from posstend_jax.detection.detect import detect  # JAX loads once the input is good.

        table = self.table
        found = detect(table.counts, table.population, self.baseline, **self.options() | more)
        return TableDetection(table, found, self.baseline, self.geography)


def prepare(
    table: Table,
    *,
    baseline_end: str | int | None = None,
    geography: bool = True,
    exclude: Any = None,
    lasting: bool = False,
    **options: Any,
) -> Prepared:
    """Read the arguments that `detect_table` documents, and refuse what is wrong with them.

    A `lasting` baseline is a watch's, which more periods will not move.
    """
    log = Log()
    given = {name: options.pop(name) for name in _PLACES if name in options}
    places = read_geography(table, log, **given)
    known = places.arguments()
    paper = options.get("method") == "paper"
    # The paper's method smooths over the user's own points, and needs no neighbours.
    own_points = known.get("coordinates") is not None and places.record()["source"] != BUILT_IN
    used = bool(known and geography and (own_points or not paper))
    if used:
        options |= {"coordinates": known["coordinates"]} if paper else known
    if known:
        log.notes.extend(_geography_note(places, used, geography, paper))
    if exclude is not None:
        options["exclude"] = read_exclusions(exclude, table, log)
    source = {**table.source, "geography": places.record() | {"used": used} if known else None}
    notes, warnings = (*table.notes, *log.notes), (*table.warnings, *log.warnings)
    table = replace(table, notes=notes, warnings=warnings, source=source)
    return Prepared(*with_baseline(table, baseline_end, lasting), places, options)


def _geography_note(places: Geography, used: bool, wanted: bool, paper: bool) -> list[str]:
    record = places.record()
    built_in = record["source"] == BUILT_IN
    if not used:
        why = "The paper's method looks for no clusters" if wanted else "Geography is off"
        return [] if built_in else [f"{why}, so the places serve only for the map."]
    if paper:
        return ["The paper's method may smooth over the map; --no-geography turns that off."]
    parts = [counted(record["located"], "point")] if record["located"] else []
    parts += [counted(pairs, "shared border")] if (pairs := record["neighbour_pairs"]) else []
    among = "neighbouring US states" if built_in else "nearby locations"
    by = f", from {' and '.join(parts)}" if parts and not built_in else ""
    return [f"Clusters of {among} are looked for too{by}; --no-geography turns that off."]


def with_baseline(table: Table, end: str | int | None, lasting: bool = False) -> tuple[Table, int]:
    """The number of periods in the baseline, and the table with a note if that was chosen."""
    times = table.times
    if len(times) <= LEAST_BASELINE:
        raise ValueError(
            f"The table has {counted(len(times), table.unit)} ({times[0]} to {times[-1]}), but "
            f"needs {LEAST_BASELINE + 1}: {LEAST_BASELINE} for the baseline and 1 to monitor."
            " Add earlier data, or check --time and --period."
        )
    if end is None:
        size, later = (_usual_baseline(len(times) + more, table.unit) for more in (0, 1))
        note = (
            f"The baseline was taken to be the first {counted(size, table.unit)}, to "
            f"{times[size - 1]}; --baseline-end changes that."
        )
        if later != size and not lasting:
            note += (
                f" With one more {table.unit} it would be the first {later:,}, and earlier answers "
                f"would change: keep it with --baseline-end {times[size - 1]}, or use "
                "`posstend watch`."
            )
        return replace(table, notes=(*table.notes, note)), size
    size = period_positions(table, str(end), "--baseline-end")[1] + 1
    if not LEAST_BASELINE <= size < len(times):
        fault = "leaves nothing to monitor"
        if size < LEAST_BASELINE:
            fault = f"gives a baseline of {counted(max(size, 0), table.unit)}"
            fault += f", and it needs at least {LEAST_BASELINE}"
        raise ValueError(
            f"--baseline-end {quoted(str(end))} {fault}. The table runs from {times[0]} to "
            f"{times[-1]}: choose from {times[LEAST_BASELINE - 1]} to {times[-2]}."
        )
    return table, size


def _usual_baseline(periods: int, unit: str) -> int:
    """Half of the periods, cut to whole years, up to five, where periods are shorter than one."""
    size = periods // 2
    if a_year := _PERIODS_A_YEAR.get(unit):
        years = min(int((size + 1) / a_year), _LONGEST_BASELINE_YEARS)
        size = round(years * a_year) or size
    return int(np.clip(size, LEAST_BASELINE, periods - 1))
