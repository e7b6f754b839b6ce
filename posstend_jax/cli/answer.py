"""What the command prints: what it read, then what it found. The length is bounded."""

import math
from collections.abc import Iterator

import numpy as np
from rich.console import Console
from rich.table import Table as Grid
from rich.text import Text

from posstend_jax.cli.terminal import printable
from posstend_jax.results import TableDetection
from posstend_jax.tables import Table
from posstend_jax.wording import amount, counted, listed, quoted

_MOST_CELLS = 10
_MOST_ALARMS = 12
_MOST_SHIFTS = 4


def print_reading(console: Console, table: Table) -> None:
    """The source, the columns chosen, the rows left out, and the notes."""
    source = table.source
    origin = f" from {source['name']}" if "name" in source else ""
    _say(console, f"Read {table.extent}{origin}.")
    if "columns" in source:
        _say(console, f"  Columns: {'; '.join(_columns(table))}.")
        rows = source["rows"]
        left_out = [f"{why.replace('_', ' ')} ({n:,})" for why, n in rows["left_out"].items()]
        rest = f"; left out as {', '.join(left_out)}" if left_out else ""
        _say(console, f"  Rows: {rows['used']:,} used of {rows['read']:,}{rest}.")
    for note in table.notes:
        _say(console, f"  {note}")


def print_answer(console: Console, result: TableDetection) -> None:
    """The alarms, the strongest cells, whole-category rises, the baseline's fit and warnings."""
    table, found = result.table, result.detection
    console.print()
    _say(console, result.headline, "bold")
    if alarms := [table.times[time] for time in np.flatnonzero(found.alarm)]:
        latest = f", the latest in {alarms[-1]}" if len(alarms) > _MOST_ALARMS else ""
        _say(console, f"Alarms: {listed(alarms, _MOST_ALARMS)}{latest}.")
    diffuse = np.flatnonzero(found.alarm & ~found.hotspot.any(axis=(0, 1)))
    if 0 < len(diffuse) < len(alarms):
        _say(console, f"No single cell stands out in {listed(table.times[t] for t in diffuse)}.")
    if (arl0 := found.settings.get("arl0")) is not None:
        _say(console, f"With no hot-spot, expect one false alarm in {arl0:,g} {table.unit}s.")
    if len(result.hotspots):
        console.print()
        _print_strongest(console, result)
    console.print()
    if found.shift_flagged.any():
        _say(console, _shifts(result))
    _say(console, _baseline(result))
    for warning in result.warnings:
        _say(console, f"Warning: {warning}", "yellow")


def _say(console: Console, text: str, style: str = "") -> None:
    console.print(Text(printable(text), style))


def _columns(table: Table) -> Iterator[str]:
    columns, joined = table.source["columns"], table.source["population_file"]
    for role, names in columns.items():
        if names:
            yield f"{role} {quoted(*names, most=4)}"
        elif role == "population" and joined:
            keys = joined["columns"]
            by = quoted(*keys["location"], *keys["category"], *keys["time"])
            yield f"population {quoted(*keys['population'])} of {joined['name']}, joined on {by}"
        elif role == "population" or (role == "category" and len(table.categories) == 1):
            yield f"no {role}"


def _print_strongest(console: Console, result: TableDetection) -> None:
    table, cells = result.table, result.hotspots
    series = cells.drop_duplicates(["location", "category"])
    shown = series.head(_MOST_CELLS)
    _say(
        console,
        f"{counted(len(cells), 'hot-spot cell')} in {counted(len(series), 'series', 'series')}"
        + (f"; the {len(shown)} strongest series" if len(shown) < len(series) else "")
        + (", each at its peak:" if len(series) < len(cells) else ":"),
    )
    labels = (
        ["location", "time"] if table.categories == ("all",) else ["location", "category", "time"]
    )
    grid = Grid(box=None, pad_edge=False, padding=(0, 0, 0, 2))
    for name in labels:
        title = table.unit if name == "time" else name
        grid.add_column(title.capitalize(), overflow="fold", max_width=70, no_wrap=name == "time")
    for title in ("Observed", "Expected", "Ratio"):
        grid.add_column(title, justify="right", no_wrap=True)
    grid.add_column("Since", no_wrap=True)
    for cell in shown.to_dict("records"):
        count, expected = cell["count"], cell["expected"]
        known = not math.isnan(count)
        ratio = count / expected if known and expected > 0 else math.nan
        grid.add_row(
            *(Text(printable(cell[name])) for name in labels),
            amount(count) if known else "missing",
            amount(expected),
            "" if math.isnan(ratio) else f"{ratio:,.{2 if ratio < 10 else 0}f}",
            Text(printable(cell["since"])),
        )
    console.print(grid, soft_wrap=False)


def _shifts(result: TableDetection) -> str:
    flagged = result.shifts.query("flagged")
    flagged = flagged.sort_values("ratio", key=lambda r: np.minimum(r, 1 / r))
    named = result.table.categories != ("all",)
    shifts = [
        f"{category + ' in ' if named else ''}{time} ({ratio:.2f} times the forecast)"
        for category, time, ratio, _ in flagged.itertuples(index=False)
    ]
    kind = "Rises" if np.all(flagged["ratio"] > 1) else "Shifts"
    return f"{kind} across all locations: {listed(shifts, _MOST_SHIFTS)}."


def _baseline(result: TableDetection) -> str:
    table, fit = result.table, result.detection.baseline_fit
    return (
        f"Baseline {table.times[0]} to {table.times[result.baseline - 1]}: counts varied "
        f"{fit.dispersion:,.1f} times as much as Poisson counts; scores had a spread of "
        f"{fit.score_sd:.2f} and {fit.tail_share:.1%} were extreme (1 and 0.1% for a good fit)."
    )
