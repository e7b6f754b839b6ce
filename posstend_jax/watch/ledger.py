"""What a watch has said of each event, so that its id and its status outlast a revision.

Revised counts are run again from the baseline, and the tracker then numbers its events afresh. The
ledger matches them to those that it has reported.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from posstend_jax.detection.result import WIDESPREAD, Event, Status

_SLACK = 2  # periods by which a revision can move an event clear of where it was
NEWS = ("new", "worse", "widespread", "resumed")


@dataclass(frozen=True)
class Change:
    """What happened to an event since the last update.

    Attributes:
        id: The event's.
        change: "new"; "worse", which lifts a dismissal; "widespread", when a local one becomes
            that of a total; "resumed", when late or revised counts bring one back; "grew" to more
            locations; "merged"; or its new status: "ended", "new level", "unreported", "withdrawn".
        into: The id of the event that a merged one is now part of.
    """

    id: int
    change: Status | Literal["worse", "widespread", "resumed", "grew", "merged"]
    into: int | None = None


def _excess(event: Event) -> float:
    return event.peak_observed - event.peak_expected


def _widened(now: Event, then: Event) -> bool:
    """Whether it is now the event of a total, or of a larger one."""
    sizes = [len(each.locations) * max(len(each.categories), 1) for each in (now, then)]
    return now.kind in WIDESPREAD and now.kind != then.kind and sizes[0] > sizes[1]


def _settled(event: Event) -> Status:
    """The tracker's status of an event that is no longer new."""
    if event.status in ("new level", "unreported"):
        return event.status
    return "continuing" if event.ongoing else "ended"


def is_clearly_worse(now: Event, then: Event) -> bool:
    """Whether it has gained a hot-spot, widened, or doubled its peak excess beyond the noise."""
    noise = 2 * max(then.peak_observed, then.peak_expected) ** 0.5
    named = then.kind == "scattered" and now.kind != "scattered"
    return named or _widened(now, then) or abs(_excess(now)) > 2 * abs(_excess(then)) + noise


def _likeness(old: Event, new: Event) -> tuple[bool, bool, float] | None:
    """How well two events of a category match, best last; None if they are different outbreaks."""
    periods = min(old.end, new.end) - max(old.start, new.start) + 1
    if periods < 1 - _SLACK or _excess(old) * _excess(new) < 0:
        return None
    other_level = old.kind != new.kind and (old.kind in WIDESPREAD or new.kind in WIDESPREAD)
    if other_level and (periods < 1 or old.locations[0] not in new.locations):
        return None
    leader = old.locations[0] in new.locations or new.locations[0] in old.locations
    if not (leader or old.kind == new.kind == "scattered"):
        return None
    shared = len(set(old.locations) & set(new.locations)) * max(periods, 0)
    cells = sum(len(each.locations) * (each.end - each.start + 1) for each in (old, new))
    # If a revision cuts an event in two, the part that goes on keeps the id.
    going_on = old.ongoing and new.ongoing and periods > 0 and old.locations[0] == new.locations[0]
    return 2 * shared == cells, going_on and not other_level, shared / cells


@dataclass(eq=False)
class Ledger:
    """Every event that a watch has reported.

    Attributes:
        events: By id, as last reported.
        absorbed: The events that have merged into others, as they then were.
        dismissed: The dismissed events, as they then were.
    """

    events: dict[int, Event] = field(default_factory=dict)
    absorbed: dict[int, Event] = field(default_factory=dict)
    dismissed: dict[int, Event] = field(default_factory=dict)
    _ids: dict[int, list[int]] = field(default_factory=dict)  # ours, by the tracker's
    _new: list[int] = field(default_factory=list)

    def match(self, tracked: Sequence[Event]) -> None:
        """Find the reported events among all those of a fresh tracker."""
        by_category, self._ids = defaultdict(list), {}
        for event in tracked:
            for category in event.categories or (event.category,):
                by_category[category].append(event)
        known = self.events | self.absorbed
        scores = {
            id: {
                new.id: score for new in by_category[old.category] if (score := _likeness(old, new))
            }
            for id, old in known.items()
        }
        for id in sorted(known, key=lambda id: (not self._stands(id), id)):
            own, parts = scores[id], [scores[part] for part in known[id].merged]
            # If a revision parts a merged event, each part goes back to its own id.
            ranks = {new: (all(p.get(new, ()) < own[new] for p in parts), own[new]) for new in own}
            for new in own:
                self._ids.setdefault(new, [])
            best = max(ranks, key=ranks.__getitem__, default=None)
            if best is not None and (self._stands(id) or not self._ids[best]):
                self._ids[best].append(id)
        self._new = [event.id for event in self.events.values() if event.status == "new"]

    def _stands(self, id: int) -> bool:
        return id in self.events and self.events[id].status != "withdrawn"

    def update(self, tracked: Iterable[Event], whole: bool, first: bool = False) -> list[Change]:
        """Report the tracker's events: the `whole` of them, or those that can have changed.

        At `first`, what is already over is no news.
        """
        for id in self._new:
            if (event := self.events[id]).status == "new":
                self.events[id] = replace(event, status=_settled(event))
        changes, seen = [], set()
        for event in sorted(tracked, key=lambda event: event.id):
            changes += self._report(event, first)
            seen.add(self._ids[event.id][0])
        for id in (
            [id for id in self.events if id not in seen and self._stands(id)] if whole else ()
        ):
            self.events[id] = replace(self.events[id], status="withdrawn", ongoing=False)
            changes.append(Change(id, "withdrawn"))
        self._new = [each.id for each in changes if each.change == "new"]
        return changes

    def _report(self, event: Event, first: bool) -> list[Change]:
        ids = sorted(id for own in (event.id, *event.merged) for id in self._ids.get(own, ()))
        if not ids:
            id = len(self.events) + len(self.absorbed) + 1
            # A part that a revision cut from a reported event has been seen.
            news = event.ongoing or not (first or event.id in self._ids)
            status = "new" if news else _settled(event)
            self.events[id] = replace(event, id=id, status=status, merged=())
            self._ids[event.id] = [id]
            return [Change(id, "new")] if news else []

        id, *others = ids
        for own in event.merged:
            self._ids.pop(own, None)
        self._ids[event.id] = [id]
        if id in self.absorbed:  # A revision has parted it again.
            self.events = {
                key: replace(each, merged=tuple(n for n in each.merged if n != id))
                for key, each in self.events.items()
            } | {id: replace(self.absorbed.pop(id), merged=())}
        old, changes = self.events[id], [Change(other, "merged", id) for other in others]
        merged = list(old.merged)
        for other in others:
            self.absorbed[other] = self.events.pop(other, None) or self.absorbed[other]
            merged += [other, *self.absorbed[other].merged]

        status, then = _settled(event), self.dismissed.get(id)
        # To take in an outbreak that nobody dismissed is to grow worse.
        if then and (is_clearly_worse(event, then) or not self.dismissed.keys() >= set(others)):
            del self.dismissed[id]
            changes.append(Change(id, "worse"))
        elif then:
            status = "dismissed"
        elif old.status == "withdrawn" or (event.ongoing and not old.ongoing):
            changes.append(Change(id, "resumed"))
        elif not event.ongoing and (old.ongoing or old.status == "unreported" != status):
            changes.append(Change(id, status))
        elif event.ongoing and _widened(event, old):
            changes.append(Change(id, "widespread"))
        elif event.kind == "cluster" and len(event.locations) > len(old.locations):
            changes.append(Change(id, "grew"))
        joined = tuple(sorted(set(merged)))
        self.events[id] = replace(event, id=id, status=status, merged=joined, note=old.note)
        return changes

    def dismiss(self, id: int, note: str) -> Event:
        """Dismiss an event, or the one that it has merged into."""
        event = next((e for e in self.events.values() if id in (e.id, *e.merged)), None)
        if event is None:
            most = len(self.events) + len(self.absorbed)
            known = f"the ids run from 1 to {most}" if most else "there has been none yet"
            raise ValueError(f"no event has the id {id!r}; {known}")
        status = "withdrawn" if event.status == "withdrawn" else "dismissed"
        event = replace(event, status=status, note=note or event.note or "")
        self.events[event.id] = self.dismissed[event.id] = event
        return event
