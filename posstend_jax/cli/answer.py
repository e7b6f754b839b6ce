"""What the command prints: what it read, then what it found. The length is bounded."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from rich.console import Console
from rich.table import Table as Grid
from rich.text import Text

from posstend_jax.cli.terminal import printable
from posstend_jax.detection.result import Event
from posstend_jax.results import TableDetection
from posstend_jax.results.events import CAUTIONS, category_name, peak, place_names, span_of
from posstend_jax.results.summary import false_alarms
from posstend_jax.tables import Table
from posstend_jax.wording import amount, in_period, listed, multiple, quoted

_MOST_EVENTS = 8
_MOST_ALARMS = 12
_MOST_CHANGES = 20
_REASONS = {"after_as_of": "reported later", "future": "dated after the as-of date"}


def print_reading(console: Console, table: Table) -> None:
    """The source, the columns chosen, the rows left out, and the notes."""
    source = table.source
    origin = f" from {source['name']}" if "name" in source else ""
    _say(console, f"Read {table.extent}{origin}.")
    if "columns" in source:
        _say(console, f"  Columns: {'; '.join(_columns(table))}.")
        rows = source["rows"]
        _say(console, f"  Rows: {_account(rows)}.")
        if (cases := source.get("cases")) and source["layout"] != "line list":
            _say(console, f"  Cases: {_account(cases)}.")
    for note in table.notes:
        _say(console, f"  {note}")


def print_changes(console: Console, result: TableDetection) -> None:
    """What a watch has found since its last run."""
    if not (record := result.changes):
        return
    _say(console, record["headline"], "bold")
    for change in record["changes"][:_MOST_CHANGES]:
        _say(console, f"  {change['text']}")
    if (more := len(record["changes"]) - _MOST_CHANGES) > 0:
        _say(console, f"  changes.json has {more:,} more.")
    _say(console, record["table"])


def print_answer(console: Console, result: TableDetection) -> None:
    """What is going on now, the earlier events, the alarms, the baseline's fit and warnings."""
    table, found = result.table, result.detection
    console.print()
    _say(console, result.now, "bold")
    _print_events(console, result, [e for e in found.events if e.ongoing], "Going on now")
    if not (result.changes and result.changes["previous"]):  # A watch has listed them before.
        _print_events(console, result, [e for e in found.events if not e.ongoing], "Earlier events")
    console.print()
    _say(console, result.headline)
    for name, chart in (("Alarms", found.alarm), ("Alarms of the totals", found.widespread_alarm)):
        if alarms := [table.times[time] for time in np.flatnonzero(chart)]:
            latest = f", the latest {in_period(alarms[-1], table.unit)}"
            latest *= len(alarms) > _MOST_ALARMS
            _say(console, f"{name}: {listed(alarms, _MOST_ALARMS)}{latest}.")
    _say(console, false_alarms(result))
    _say(console, _baseline(result))
    for warning in result.warnings:
        _say(console, f"Warning: {warning}", "yellow")


def _say(console: Console, text: str, style: str = "") -> None:
    console.print(Text(printable(text), style))


def _account(record: dict[str, Any]) -> str:
    left_out = [
        f"{_REASONS.get(why, why.replace('_', ' '))} ({n:,})"
        for why, n in record["left_out"].items()
    ]
    rest = f"; left out as {', '.join(left_out)}" if left_out else ""
    return f"{record['used']:,} used of {record['read']:,}{rest}"


def _columns(table: Table) -> Iterator[str]:
    columns, joined = table.source["columns"], table.source["population_file"]
    for role, names in columns.items():
        if names:
            yield f"{role.replace('_', ' ')} {quoted(*names, most=4)}"
        elif role == "population" and joined:
            keys = joined["columns"]
            by = quoted(*keys["location"], *keys["category"], *keys["time"])
            yield f"population {quoted(*keys['population'])} of {joined['name']}, joined on {by}"
        elif role == "population" or (role == "category" and len(table.categories) == 1):
            yield f"no {role}"


def _print_events(
    console: Console, result: TableDetection, events: list[Event], title: str
) -> None:
    """A row for each of the strongest events, with the counts of its peak."""
    if not events:
        return
    table, shown = result.table, events[:_MOST_EVENTS]
    cut = f", the {len(shown)} strongest of {len(events):,}" if len(shown) < len(events) else ""
    console.print()
    _say(console, f"{title}{cut}, with the counts at the peak:")
    named = table.categories != ("all",)
    grid = Grid(box=None, pad_edge=False, padding=(0, 0, 0, 2))
    grid.add_column("Id" if result.changes else "#", justify="right", no_wrap=True)
    if result.changes:
        grid.add_column("Status", no_wrap=True)
    for name in ("Where", "Category")[: 1 + named]:
        grid.add_column(name, overflow="fold", max_width=60)
    grid.add_column("When", overflow="fold")
    grid.add_column("Peak", no_wrap=True)
    for name in ("Observed", "Expected", "Ratio"):
        grid.add_column(name, justify="right", no_wrap=True)
    for event in shown:
        top, where = peak(result, event), place_names(result, event, most=2)
        where = f"scattered: {where}" if event.kind == "scattered" else where
        where += f" (caution: {event.caution})" * bool(event.caution)
        when, unended = span_of(result, event), event.status in ("new level", "unreported")
        when += f" ({event.status})" * (unended and not result.changes)
        labels = (where, category_name(result, event))[: 1 + named]
        words = (*labels, when, table.times[top.time])
        grid.add_row(
            *((str(event.id), event.status) if result.changes else (str(event.event),)),
            *(Text(printable(word)) for word in words),
            *("" if math.isnan(count) else amount(count) for count in (top.observed, top.expected)),
            "" if math.isnan(top.ratio) else multiple(top.ratio),
        )
    console.print(grid, soft_wrap=False)
    for caution in dict.fromkeys(event.caution for event in shown if event.caution):
        _say(console, f"  Caution, {caution}: {CAUTIONS[caution]}.")


def _baseline(result: TableDetection) -> str:
    table, fit = result.table, result.detection.baseline_fit
    return (
        f"Baseline {table.times[0]} to {table.times[result.baseline - 1]}: counts varied "
        f"{fit.dispersion:,.1f} times as much as Poisson counts; scores had a spread of "
        f"{fit.score_sd:.2f} and {fit.tail_share:.1%} were extreme (1 and 0.1% for a good fit)."
    )
