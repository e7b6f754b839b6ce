"""Events with their labels: as rows, at their peaks, and in a sentence on what is going on now."""

from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from jaxtyping import Float

from posstend_jax.detection.result import Detection, Event
from posstend_jax.tables.table import Table
from posstend_jax.wording import amount, counted, in_period, listed

COLUMNS = {
    "event": int,
    **dict.fromkeys(("kind", "category", "locations", "start", "end", "first_alarm"), object),
    "ongoing": bool,
    **dict.fromkeys(("observed", "expected", "ratio", "evidence"), float),
    "id": int,
    "status": object,
}
_LEADING = 10


class Labelled(Protocol):
    """A detection beside its table, as a `TableDetection` has them."""

    @property
    def table(self) -> Table:
        """What was read."""
        ...

    @property
    def detection(self) -> Detection:
        """What was found."""
        ...


class Moment(NamedTuple):
    """An event's totals in one period."""

    time: int
    observed: float
    expected: float

    @property
    def ratio(self) -> float:
        """Observed over expected; NaN where nothing was expected."""
        return self.observed / self.expected if self.expected > 0 else np.nan


def labelled(result: Labelled, event: Event) -> dict[str, Any]:
    """An event's fields with labels for indices, and its locations as a list."""
    table = result.table
    return {name: getattr(event, name) for name in COLUMNS} | {
        "category": table.categories[category_of(event)],
        "locations": [table.locations[index] for index in event.locations],
        "start": table.times[event.start],
        "end": table.times[event.end],
        "first_alarm": None if event.first_alarm is None else table.times[event.first_alarm],
    }


def event_rows(result: Labelled) -> pd.DataFrame:
    """The rows of events.csv."""
    rows = [labelled(result, event) for event in result.detection.events]
    rows = [row | {"locations": "; ".join(row["locations"])} for row in rows]
    return pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS).infer_objects()


def event_record(result: Labelled, event: Event) -> dict[str, Any]:
    """An event in `summary.json`, which counts its locations, names a few, and adds its peak."""
    record, top = labelled(result, event), peak(result, event)
    return record | {
        "locations": len(event.locations),
        "leading": record["locations"][:_LEADING],
        "peak": top._asdict() | {"time": result.table.times[top.time]},
        "merged": event.merged,
        "note": event.note,
    }


def category_of(event: Event) -> int:
    """A table has one axis of categories, so this is never a tuple."""
    assert not isinstance(event.category, tuple)
    return event.category


def totals(
    result: Labelled, event: Event, first: int, last: int
) -> tuple[Float[np.ndarray, " time"], Float[np.ndarray, " time"]]:
    """Observed and expected cases over those of its locations that have a count; else NaN."""
    category, times = category_of(event), slice(first, last + 1)
    cells = (list(event.locations), category, times)
    counts = result.table.counts[cells]
    held = ~np.isnan(counts)
    observed, expected = (
        np.where(held.any(axis=0), values.sum(axis=0, where=held, dtype=float), np.nan)
        for values in (counts, result.detection.expected[cells])
    )
    if event.kind == "everywhere":
        # The cells' expected counts follow a shared move, so the forecast is taken from before it.
        ratio = result.detection.shift_ratio[category, times]
        expected = expected / np.where(ratio > 0, ratio, np.nan)
    return observed, expected


def peak(result: Labelled, event: Event) -> Moment:
    """The period with the most cases above those expected, or for a fall below."""
    observed, expected = totals(result, event, event.start, event.end)
    excess = (observed - expected) * (-1 if is_fall(result, event) else 1)
    at = int(np.nan_to_num(excess, nan=-np.inf).argmax())
    return Moment(event.start + at, float(observed[at]), float(expected[at]))


def is_fall(result: Labelled, event: Event) -> bool:
    """Whether an event is one of fewer cases than expected."""
    direction = result.detection.settings.get("direction", "up")
    return direction == "down" or (direction == "both" and event.ratio < 1)


def place_names(result: Labelled, event: Event, most: int = 3) -> str:
    """Where an event is: "Utah, Idaho and 3 more"."""
    if event.kind == "everywhere" and len(event.locations) > 1:
        return "all locations"
    names = [result.table.locations[index] for index in event.locations]
    most += len(names) == most + 1
    return listed(names, most, "; " if any("," in name for name in names[:most]) else ", ")


def span_of(result: Labelled, event: Event) -> str:
    """When an event is: "2007-W30 to 2007-W41", or its one period."""
    return " to ".join(dict.fromkeys(result.table.times[t] for t in (event.start, event.end)))


def description(result: Labelled, event: Event) -> str:
    """What an event is: "a rise of Mumps in Utah and Idaho"."""
    what = "a fall" if is_fall(result, event) else "a rise"
    if result.table.categories != ("all",):
        what += f" of {result.table.categories[category_of(event)]}"
    where = {"scattered": "spread thinly, led by", "everywhere": "across"}.get(event.kind, "in")
    where = "in" if event.kind == "scattered" and len(event.locations) == 1 else where
    return f"{what} {where} {place_names(result, event)}"


def now(result: Labelled) -> str:
    """What is going on in the latest period, or that nothing is, in a sentence or two."""
    times, events = result.table.times, result.detection.events
    latest = int(np.flatnonzero(~np.isnan(result.table.counts).all(axis=(0, 1))).max(initial=0))
    when = [in_period(time, result.table.unit) for time in times]
    opening = f"Now, {when[latest]},"
    if latest < len(times) - 1:
        opening = f"There are no counts after {times[latest]}. In that {result.table.unit},"
    ongoing = [event for event in events if event.ongoing]
    if not ongoing:
        ends = [event.end for event in events if event.status != "withdrawn"]
        last = f" The last ended {when[max(ends)]}." if ends else ""
        return f"{opening} no event is going on.{last}"
    first = min(ongoing, key=lambda event: (event.status == "dismissed", -event.end))
    dismissed, top = sum(event.status == "dismissed" for event in ongoing), peak(result, first)
    text = f"{opening} {counted(len(ongoing), 'event is', 'events are')} going on"
    if dismissed:
        text += f", {dismissed:,} of them dismissed" if len(ongoing) > 1 else ", and was dismissed"
    which = "The strongest is" if first is ongoing[0] else "The foremost is"
    text += f"{':' if len(ongoing) == 1 else f'. {which}'} {description(result, first)}"
    if first.start < latest:
        text += f" since {times[first.start]}"
    if not np.isnan(top.ratio):
        text += f", with {amount(top.observed)} observed against {amount(top.expected)} expected"
        text += f" at its peak {when[top.time]}" if first.start < first.end else ""
    return f"{text}." + f" It was last raised {when[first.end]}." * (first.end < latest)
