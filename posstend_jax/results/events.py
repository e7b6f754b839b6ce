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
    "caution": object,
}
CAUTIONS = {
    "backlog": "it follows a silence or a shortfall, so it may be late reports",
    "all categories": "the place's other categories rose at the same time",
    "corrected": "the next period took most of it back",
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
        "category": category_name(result, event),
        "locations": [table.locations[index] for index in event.locations],
        "start": table.times[event.start],
        "end": table.times[event.end],
        "first_alarm": None if event.first_alarm is None else table.times[event.first_alarm],
    }


def event_rows(result: Labelled) -> pd.DataFrame:
    """The rows of events.csv."""
    rows = [labelled(result, event) for event in result.detection.events]
    rows = [
        row | {"locations": "; ".join(row["locations"]), "caution": row["caution"] or np.nan}
        for row in rows
    ]
    frame = pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS).infer_objects()
    return frame.astype({"caution": object})


def event_record(result: Labelled, event: Event) -> dict[str, Any]:
    """An event in `summary.json`, which counts its locations, names a few, and adds its peak."""
    record, top = labelled(result, event), peak(result, event)
    return record | {
        "locations": len(event.locations),
        "leading": record["locations"][:_LEADING],
        "peak": top._asdict() | {"time": result.table.times[top.time]},
        "merged": event.merged,
        "note": event.note,
        "found": None if event.found is None else result.table.times[event.found],
    }


def category_of(event: Event) -> int:
    """A table has one axis of categories, so this is never a tuple."""
    assert not isinstance(event.category, tuple)
    return event.category


def category_name(result: Labelled, event: Event) -> str:
    """Its category's label, or for a total over strata, their disease's."""
    table = result.table
    if len(event.categories) < 2:
        return table.categories[category_of(event)]
    if table.groups:
        return table.groups[category_of(event)]
    return listed(table.categories[each] for each in event.categories)  # type: ignore


def totals(
    result: Labelled, event: Event, first: int, last: int
) -> tuple[Float[np.ndarray, " time"], Float[np.ndarray, " time"]]:
    """Observed and expected cases over those of its cells that have a count; else NaN.

    Within the event they are its own: against the forecast from before it began.
    """
    categories: Any = list(event.categories or (event.category,))
    times: Any = np.arange(first, last + 1)
    cells = np.ix_(event.locations, categories, times)
    counts = result.table.counts[cells]
    held = ~np.isnan(counts)
    observed, expected = (
        values.sum(axis=0, where=held, dtype=float)
        for values in (counts, result.detection.expected[cells])
    )
    if event.kind == "everywhere":  # The cells' expected counts follow a move that they share.
        ratio = result.detection.shift_ratio[np.ix_(categories, times)]
        expected = np.divide(observed, ratio, out=expected, where=ratio > 0)
    both = np.where(held.any(axis=(0, 1)), [observed.sum(0), expected.sum(0)], np.nan)
    own = np.array([event.observed_by_period, event.expected_by_period])
    within = (times >= event.start) & (times < event.start + own.shape[1])
    own = own[:, times[within] - event.start]
    both[:, within] = np.where(own[1] > 0, own, np.nan)
    return both[0], both[1]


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
    if event.kind == "region" and result.table.regions:
        return f"the region {result.table.regions[min(event.locations)]}"
    names = [result.table.locations[index] for index in event.locations]
    most += len(names) == most + 1
    return listed(names, most, "; " if any("," in name for name in names[:most]) else ", ")


def span_of(result: Labelled, event: Event) -> str:
    """When an event is: "2007-W30 to 2007-W41", or its one period."""
    return " to ".join(dict.fromkeys(result.table.times[t] for t in (event.start, event.end)))


def description(result: Labelled, event: Event) -> str:
    """What an event is: "a rise of Mumps in Utah and Idaho"."""
    what = "a fall" if is_fall(result, event) else "a rise"
    if (category := category_name(result, event)) != "all":
        what += f" of {category}"
    what += " over all strata" * (len(event.categories) > 1)
    if result.table.locations == ("all",):
        return what
    words = {"scattered": "spread thinly, led by", "everywhere": "across", "region": "across"}
    where = words.get(event.kind, "in")
    where = "in" if event.kind == "scattered" and len(event.locations) == 1 else where
    return f"{what} {where} {place_names(result, event)}"


def caution_of(event: Event) -> str:
    """Why it may be a fault of the data, as a sentence with no full stop."""
    return f"It may be a fault of the data: {CAUTIONS[event.caution]}" if event.caution else ""


def precedence(event: Event) -> tuple[bool, bool, int]:
    """Of the events that go on, the strongest among the least by this key leads the answer."""
    return event.status == "dismissed", bool(event.caution), -event.end


def _when(result: Labelled, time: int) -> str:
    return in_period(result.table.times[time], result.table.unit)


def _going_on(result: Labelled, latest: int) -> str:
    times, events = result.table.times, result.detection.events
    ongoing = [event for event in events if event.ongoing]
    if not ongoing:
        none = "no event is going on"
        if result.detection.incomplete_from is not None:
            none = "the reports so far show no event, which is no all-clear"
        over = [event for event in events if event.status not in ("withdrawn", "unreported")]
        if (last := max(over, key=lambda event: event.end, default=None)) is None:
            return f"{none}."
        if last.status != "new level":
            return f"{none}. The last ended {_when(result, last.end)}."
        return (
            f"{none}. The last, {description(result, last)} from "
            f"{times[last.start]}, did not end: since {times[last.end]} it is the usual level."
        )
    first = min(ongoing, key=precedence)
    dismissed, top = sum(event.status == "dismissed" for event in ongoing), peak(result, first)
    text = f"{counted(len(ongoing), 'event is', 'events are')} going on"
    if dismissed:
        text += f", {dismissed:,} of them dismissed" if len(ongoing) > 1 else ", and was dismissed"
    which = "The strongest is" if first is ongoing[0] else "The foremost is"
    text += f"{':' if len(ongoing) == 1 else f'. {which}'} {description(result, first)}"
    if first.start < latest:
        text += f" since {times[first.start]}"
    if not np.isnan(top.ratio):
        text += f", with {amount(top.observed)} observed against {amount(top.expected)} expected"
        text += f" at its peak {_when(result, top.time)}" if first.start < first.end else ""
    text += "." + f" It was last raised {_when(result, first.end)}." * (first.end < latest)
    return text + f" {caution_of(first)}." * bool(first.caution)


def _unreported(result: Labelled) -> str:
    silent = [event for event in result.detection.events if event.status == "unreported"]
    if not silent:
        return ""
    last, others = max(silent, key=lambda event: event.end), len(silent) - 1
    return (
        f" The end of {description(result, last)} is not known: it was last raised "
        f"{_when(result, last.end)}, and its reports then stopped."
    ) + f" {counted(others, 'more event is', 'more events are')} unreported too." * bool(others)


def _incomplete(result: Labelled) -> str:
    found, times = result.detection, result.table.times
    if found.incomplete_from is None:
        return ""
    since = f" The counts from {times[found.incomplete_from]}"
    if found.nowcast is None:
        return f"{since} look incomplete."
    shares, sizes = found.nowcast.share[..., -1], np.nansum(found.nowcast.mean, -1)
    known = ~np.isnan(shares) & (sizes > 0)
    share = f": about {np.average(shares[known], weights=sizes[known]):.0%}" if known.any() else ""
    return (
        f"{since} are provisional{share}"
        + f" of the last {result.table.unit}'s are in" * bool(share)
        + "."
    )


def now(result: Labelled) -> str:
    """What is going on in the latest period, or that nothing is, in a few sentences."""
    times = result.table.times
    latest = int(np.flatnonzero(~np.isnan(result.table.counts).all(axis=(0, 1))).max(initial=0))
    opening = f"Now, {_when(result, latest)},"
    if latest < len(times) - 1:
        opening = f"There are no counts after {times[latest]}. In that {result.table.unit},"
    return f"{opening} {_going_on(result, latest)}{_unreported(result)}{_incomplete(result)}"
