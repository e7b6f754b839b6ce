"""The events that the page lists, and the numbers that draw each one."""

from itertools import zip_longest
from typing import Any

from posstend_jax.detection.result import Event
from posstend_jax.report.payload import rounded, within
from posstend_jax.results import TableDetection
from posstend_jax.results.events import (
    category_name,
    caution_of,
    description,
    peak,
    place_names,
    precedence,
    span_of,
    totals,
)
from posstend_jax.wording import amount, in_period

MOST_EVENTS = 200
EVENT_BYTES = 400_000
# The periods plotted on either side. Those before show the same weeks of two earlier years.
_BEFORE, _AFTER = 110, 30
_MOST_NAMES = 20
_LONGEST_TEXT = 1000
_STATUSES = {
    "withdrawn": " It is withdrawn: these figures are from before the counts were revised.",
    "new level": " It did not end: its counts stayed there, and now count as the usual level.",
    "unreported": " Its reports then stopped, so its end is not known.",
}


def listed_events(result: TableDetection) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    """The rows of the events that fit, strongest first, and each one's drawing by its number."""
    events = result.detection.events
    changed = {row["event"]["id"] for row in result.changes["changes"]} if result.changes else ()
    named = min((event for event in events if event.ongoing), key=precedence, default=None)
    foremost = sorted(events, key=lambda event: (event is not named, event.id not in changed))
    groups = ([event for event in foremost if event.ongoing == now] for now in (True, False))
    # Taken in turn, so that neither the ongoing nor the earlier ones crowd the others out.
    wanted = [event for pair in zip_longest(*groups) for event in pair if event][:MOST_EVENTS]
    drawings = within(EVENT_BYTES, ((str(e.event), _drawing(result, e)) for e in wanted))
    return [_row(result, event) for event in events if str(event.event) in drawings], drawings


def opening_event(rows: list[dict[str, Any]]) -> int | None:
    """The event that the headline names; with none going on, the strongest."""
    events = [row["event"] for row in rows]
    ongoing = [event for event in events if event.ongoing]
    if ongoing:
        return min(ongoing, key=precedence).event
    return events[0].event if events else None


def _number(result: TableDetection, event: Event) -> int:
    """A watch calls its events by their ids, which last. A single run gives their ranks."""
    return event.id if result.changes else event.event


def _row(result: TableDetection, event: Event) -> dict[str, Any]:
    unended = event.status in ("new level", "unreported") and not result.changes
    words = [event.kind, *[event.status] * unended]
    return {
        "event": event,
        "kind": ", ".join(words + [f"caution: {event.caution}"] * bool(event.caution)),
        "number": _number(result, event),
        "where": place_names(result, event, most=2),
        "category": category_name(result, event),
        "peak": peak(result, event),
    }


def _drawing(result: TableDetection, event: Event) -> dict[str, Any]:
    first, last = (
        max(event.start - _BEFORE, 0),
        min(event.end + _AFTER, len(result.table.times) - 1),
    )
    observed, expected = totals(result, event, first, last)
    return {
        "title": f"Event {_number(result, event)}: {description(result, event)}"[:_LONGEST_TEXT],
        "story": _story(result, event),
        "locations": None if event.kind == "everywhere" else list(map(int, event.locations)),
        "span": [int(event.start), int(event.end)],
        "peak": int(peak(result, event).time),
        "first": int(first),
        "observed": rounded(observed, 2),
        "expected": rounded(expected),
    }


def _story(result: TableDetection, event: Event) -> str:
    table = result.table
    names = place_names(result, event, _MOST_NAMES)[:_LONGEST_TEXT]
    kind = {
        "cluster": f" It is a cluster of {len(event.locations):,} locations: {names}.",
        "scattered": f" Its evidence is spread thinly. The counts are only those of {names}.",
        "everywhere": " It is shared by all locations, so it is judged on their total.",
        "region": f" It is judged on the total of {len(event.locations):,} locations.",
        "strata": f" It is judged on the total of {len(event.categories):,} strata.",
    }.get(event.kind, "")
    if event.kind == "scattered" and len(event.locations) == 1:
        kind = f" No single {table.unit} stands out enough to be a hot-spot."
    kind += _STATUSES.get(event.status, "") + f" {caution_of(event)}." * bool(event.caution)
    if event.note is not None:
        lapsed = "" if event.status in ("dismissed", "withdrawn") else ", and has since grown worse"
        kind += f" It was dismissed{lapsed}." + f" Note: {event.note[:_LONGEST_TEXT]}" * bool(
            event.note
        )
    alarm = "It raised no alarm"
    if (first := event.first_alarm if event.found is None else event.found) is not None:
        alarm = f"Its first alarm came {in_period(table.times[first], table.unit)}"
    return (
        f"{span_of(result, event)}{', and going on' * event.ongoing}: {amount(event.observed)} "
        f"observed in all, against {amount(event.expected)} expected. {alarm}.{kind}"
    )
