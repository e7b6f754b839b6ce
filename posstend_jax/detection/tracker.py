"""From each period's named parts to events: one for each outbreak, with an id for its life.

An event opens at an alarm, and is followed until its counts are back at its forecast. What has
ended never changes, and only the periods that open events reach are kept.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from posstend_jax.detection import cautions, explaining
from posstend_jax.detection.divisions import Division
from posstend_jax.detection.naming import LEADING, Part
from posstend_jax.detection.outbreak import LOOK_BACK, Cells, History, Outbreak, Period
from posstend_jax.detection.result import Event

_SETTLED = 3  # periods in which it was not named, before a lasting rise is a new level


def _evidence(scores: np.ndarray) -> float:
    """-log10 of the p-value of these periods' scores together."""
    scores = scores[~np.isnan(scores)]
    return float(-special.log_ndtr(-scores.sum() / math.sqrt(max(len(scores), 1))) / math.log(10))


def ranked(events: Iterable[Event]) -> tuple[Event, ...]:
    """Strongest first; then those with a caution, and the withdrawn ones last."""
    order = sorted(
        events, key=lambda e: (e.status == "withdrawn", bool(e.caution), -e.evidence, e.id)
    )
    return tuple(replace(event, event=rank) for rank, event in enumerate(order, start=1))


class Tracker:
    """The events of counts whose periods have this shape. The first division is the cells.

    `groups` gives each category's disease, and `longest` the periods until a rise is a new level.

    Attributes:
        ended: The events that are over, in the order in which they ended.
    """

    def __init__(
        self, shape: tuple[int, ...], divisions: Sequence[Division], groups: Any, longest: int
    ) -> None:
        self.ended: list[Event] = []
        self._open: list[Outbreak] = []
        self._histories: dict[Division, History] = {division: {} for division in divisions}
        self._local, self._cells = divisions[0], self._histories[divisions[0]]
        self._groups = np.arange(len(self._local.columns)) if groups is None else groups
        self._last_end: dict[tuple[Division, int, int, int], int] = {}  # by column, sign and row
        self._shape, self._longest, self._now, self._ids = shape, longest, -1, 0

    def open_events(self) -> list[Event]:
        """Those that more periods can change."""
        return [self._as_event(outbreak) for outbreak in self._open]

    def events(self) -> tuple[Event, ...]:
        """All so far. Every alarm of the local chart lies within one."""
        return ranked([*self.ended, *self.open_events()])

    def update(self, now: int, periods: Sequence[Period], parts: Sequence[list[Part]]) -> set[int]:
        """Take each division's next period, and the parts that its alarm named.

        Returns:
            The categories that were named as moving everywhere.
        """
        self._now, any_reports = now, not np.isnan(periods[0].score).all()
        for history, period in zip(self._histories.values(), periods, strict=True):
            history[now] = period
        for outbreak in self._open:
            outbreak.follow(now, any_reports)
        explained = any(each.end == now and each.kind == "local" for each in self._open)
        for division, named in zip(self._histories, parts, strict=True):
            for part in named:
                if part.kind == "local" or not explained:
                    self._add(division, part, now if division is self._local else None)
        if any(parts):
            self._choose_levels()
        wide = [each for each in self._open if each.kind == "everywhere" and each.named == now]
        for outbreak in list(self._open):
            if not outbreak.id:
                outbreak.id = self._ids = self._ids + 1
            if status := self._closing(outbreak):
                self._close(outbreak, status)
        oldest = min([now - LOOK_BACK, *(each.start - cautions.EARLIER for each in self._open)])
        for history in self._histories.values():
            while (first := next(iter(history))) < oldest:
                del history[first]
        return {category for each in wide for category in each.categories.tolist()}

    def _joining(self, new: Outbreak) -> list[Outbreak]:
        """The open events that a new one goes on from, oldest first. Several become one.

        It must hold an event's leader, or be led from within the event. Were any shared location
        enough, neighbouring outbreaks would chain across the map and the years.
        """
        key, leader = (new.division, new.column, new.sign), next(iter(new.scores))
        alike = [each for each in self._open if (each.division, each.column, each.sign) == key]
        led = [each for each in alike if new.kind != "scattered" and each.leader in new.scores]
        holding = [each for each in alike if leader in each.scores]
        thin = [
            e for e in alike if e.kind == new.kind == "scattered" and new.first_alarm is not None
        ]
        return led or (holding or thin)[:1]

    def _add(self, division: Division, part: Part, alarm: int | None) -> None:
        now, history, rows = self._now, self._histories[division], part.locations.tolist()
        kind, key = part.kind if division is self._local else division.kind, part[1:3]
        own = np.nan_to_num(part.sign * history[now].score[rows, part.category]).tolist()
        scores = dict(zip(rows, own, strict=True))
        new = Outbreak(division, history, kind, *key, scores, now, now, now, alarm, named=now)
        joining = self._joining(new)
        # Once a cell is named, the guesses of a scattered event give way.
        kept = [each.scores for each in joining if each.kind == kind]
        grows = not any(scores.keys() <= each.keys() for each in kept)
        if grows and (kind != "scattered" or len(rows) == 1):
            new.reach_back(self._last_end.get((division, *key, rows[0]), -1))
        if not joining:
            self._open.append(new)
            return
        first, *others = joining
        first.end, first.since_end = now, []
        if first.kind == "local" and kind == "scattered":
            first.named = now
            return
        first.kind = kind
        first.scores = scores | {row: z for each in kept for row, z in each.items()}
        for other in (new, *others):
            first.take_in(other)
        self._open = [each for each in self._open if each not in others]

    def _choose_levels(self) -> None:
        """Each total takes in the events of its parts, or gives way to them, finest first."""
        totals = [each for each in self._open if each.division is not self._local]
        for total in sorted(totals, key=lambda each: len(each.locations) * len(each.categories)):
            parts = [each for each in self._open if explaining.lies_within(each, total)]
            if max(each.named for each in (total, *parts)) < self._now or (total.id and not parts):
                continue
            cells = explaining.footprint(total, self._cells, self._now)
            if part := explaining.explained_by(total, cells, parts):
                part.take_in(total)
                self._open.remove(total)
            elif not total.id and not parts and (cell := explaining.lone_cell(cells)):
                self._open.remove(total)
                lone = Part("scattered", cell[1], total.sign, np.array(cell[:1]))
                self._add(self._local, lone, None)
            elif parts:
                cells = explaining.footprint(total, self._cells, self._now)
                for part in explaining.part_of_it(cells, parts):
                    total.take_in(part)
                    self._open.remove(part)

    def _closing(self, outbreak: Outbreak) -> str | None:
        if outbreak.has_ended():
            return "ended"
        if outbreak.is_unreported:
            return "unreported" if outbreak.silence >= self._longest else None
        lasted = outbreak.end - max(outbreak.start, outbreak.grown[0]) + 1 >= self._longest
        return "new level" if lasted and self._now - outbreak.named >= _SETTLED else None

    def _close(self, outbreak: Outbreak, status: Any) -> None:
        self._open.remove(outbreak)
        self.ended.append(replace(self._as_event(outbreak), ongoing=False, status=status))
        key = outbreak.division, outbreak.column, outbreak.sign
        self._last_end.update({(*key, row): outbreak.end for row in outbreak.scores})

    def _index(self, category: int) -> Any:
        index = tuple(map(int, np.unravel_index(category, self._shape[1:] or (1,))))
        return index[0] if len(self._shape) == 2 else index[: len(self._shape) - 1]

    def _as_event(self, outbreak: Outbreak) -> Event:
        kind, sign, rows = outbreak.kind, outbreak.sign, np.array(sorted(outbreak.scores))
        cells = outbreak.over(range(outbreak.start, outbreak.end + 1), rows)
        order = np.argsort(-sign * np.nansum(cells.score, 1), kind="stable")
        order = order[:LEADING] if kind == "scattered" else order
        cells, rows = Cells._make(array[order] for array in cells), rows[order]
        places, categories = rows, outbreak.categories
        if outbreak.division is not self._local:
            spread = explaining.footprint(outbreak, self._cells, outbreak.end)
            excess = sign * (spread.counts - spread.expected).sum(-1)
            places = spread.locations[np.argsort(-excess.sum(1), kind="stable")]
            categories = categories[np.argsort(-excess.sum(0), kind="stable")]
        observed = np.nansum(cells.counts, 0)
        expected = (~np.isnan(cells.counts) * cells.expected).sum(0)
        peak = np.argmax(np.where(expected > 0, sign * (observed - expected), -np.inf))
        going = "new" if outbreak.opened == self._now else "continuing"
        return Event(
            event=0,
            kind="cluster" if kind == "local" and len(rows) > 1 else kind,  # type: ignore
            category=self._index(categories[0]),
            locations=tuple(places.tolist()),
            start=outbreak.start,
            end=outbreak.end,
            first_alarm=outbreak.first_alarm,
            ongoing=not outbreak.is_unreported,
            observed=float(observed.sum()),
            expected=float(expected.sum()),
            ratio=float(observed.sum() / max(expected.sum(), 1e-20)),
            evidence=_evidence(sign * cells.joint()),
            id=outbreak.id,
            status="unreported" if outbreak.is_unreported else going,
            merged=tuple(sorted(outbreak.merged)),
            peak_observed=float(observed[peak]),
            peak_expected=float(expected[peak]),
            caution=cautions.caution(outbreak, rows, cells, self._cells, self._groups),
            found=outbreak.opened,
            categories=tuple(map(self._index, categories)),
            observed_by_period=tuple(observed.tolist()),
            expected_by_period=tuple(expected.tolist()),
        )
