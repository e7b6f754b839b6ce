"""What changed since a watch's last run: the contents of `changes.json`."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from posstend_jax.results.events import (
    Labelled,
    caution_of,
    description,
    event_record,
    peak,
    span_of,
)
from posstend_jax.results.summary import plain
from posstend_jax.watch.ledger import NEWS, Change
from posstend_jax.wording import amount, counted, listed

FORMAT_VERSION = 1

# Each kind of change, most urgent first: its count in the headline, and the start of its own line.
_WORDS = {
    "new": ("{is} new", "New"),
    "worse": ("{is} clearly worse than when dismissed", "Worse, and no longer dismissed"),
    "widespread": ("{is} now widespread", "Now widespread"),
    "resumed": ("{is} back after late or revised counts", "Back after late or revised counts"),
    "grew": ("{has} spread", "Spread"),
    "merged": ("{has} merged into others", "Merged"),
    "unreported": ("{is} unreported", "Unreported, as no counts have come since"),
    "new level": (
        "{has} become a new level",
        "Still high after a whole cycle, so now the usual level",
    ),
    "ended": ("{has} ended", "Ended"),
    "withdrawn": ("{is} withdrawn", "Withdrawn, as revised counts no longer show it"),
}


def _headline(changes: Sequence[Change], run: dict[str, Any]) -> str:
    counts, parts = Counter(change.change for change in changes), []
    for kind in filter(counts.__contains__, _WORDS):
        verbs = {"is": "is", "has": "has"} if counts[kind] == 1 else {"is": "are", "has": "have"}
        subject = f"{counts[kind]:,}" if parts else counted(counts[kind], "event")
        parts.append(f"{subject} {_WORDS[kind][0].format(**verbs)}")
    opening = "In this first run" if run["previous"] is None else "Since the last run"
    if not any(counts[kind] for kind in NEWS):
        return f"{opening}, nothing is new{'; ' * bool(parts)}{listed(parts, len(parts))}."
    return f"{opening}, {listed(parts, len(parts))}."


def _counts_sentence(run: dict[str, Any], unit: str) -> str:
    if run["previous"] is None:
        return "Later runs need only the file and the folder."
    parts = [counted(run["new_periods"], f"new {unit}") + f" after {run['previous']}"]
    if not run["new_periods"]:
        parts = [f"no new {unit} after {run['previous']}"]
    parts += [counted(run["revised_counts"], "revised count")] * bool(run["revised_counts"])
    for names, one, many in (
        (run["new_locations"], "new location", None),
        (run["new_categories"], "new category", "new categories"),
    ):
        parts += [f"{counted(len(names), one, many)} ({listed(names)})"] * bool(names)
    return f"The table has {listed(parts)}."


def changes_record(result: Labelled, changes: Sequence[Change], run: dict[str, Any]) -> dict:
    """`run` says how the table differs from the last, as `alignment.aligned` gives it."""
    events, rows = {event.id: event for event in result.detection.events}, []
    for change in sorted(
        changes, key=lambda c: (list(_WORDS).index(c.change), events[c.into or c.id].event)
    ):
        event = events[change.into or change.id]
        top, which = peak(result, event), f"event {event.id}"
        which = f"event {change.id} is now part of {which}" if change.into else which
        text = f"{_WORDS[change.change][1]}: {which}, {description(result, event)}, "
        text += span_of(result, event)
        if top.expected > 0 and change.change != "withdrawn":
            text += (
                f", with {amount(top.observed)} observed against {amount(top.expected)} expected"
            )
            text += " at its peak" * (event.start < event.end)
        text += ". It is already over" * (change.change in NEWS and not event.ongoing)
        text += f". {caution_of(event)}" * bool(event.caution)
        text += ". It has been dismissed" * (event.status == "dismissed")
        row = {"id": change.id, "change": change.change, "into": change.into, "text": f"{text}."}
        rows.append(row | {"event": event_record(result, event)})
    record = {
        "format_version": FORMAT_VERSION,
        "anything_new": any(change.change in NEWS for change in changes),
        "headline": _headline(changes, run),
        "table": _counts_sentence(run, result.table.unit),
        "latest": result.table.times[-1],
        **run,
        "changes": rows,
        "going_on": [id for id, event in events.items() if event.ongoing],
        "warnings": [*result.table.warnings, *result.detection.warnings],
    }
    return plain(record)
