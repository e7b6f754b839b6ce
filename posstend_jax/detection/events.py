"""From cells to events: one row for each outbreak, however many places and periods it fills."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from posstend_jax.detection.clusters import Cluster, by_series, joint_score
from posstend_jax.detection.localisation import reportable
from posstend_jax.detection.result import Event
from posstend_jax.methods.assessment import Assessment

_RAISED = 1.0  # A score above this extends an outbreak, and one below it counts against that.
_GIVE_UP = 3.0  # The search for its end stops this far below the best sum.
_LONGEST_LULL = 8  # periods between two parts of one outbreak
_LEADING = 5  # locations that a scattered event names, at most
_LEAST_MERIT = 0.05  # of each, as a share of the first one's odds


class Shifts(NamedTuple):
    """Moves of whole categories, as (category, time)."""

    ratio: np.ndarray
    p_value: np.ndarray
    flagged: np.ndarray


@dataclass
class _Outbreak:
    """An event while it is put together."""

    kind: str
    category: int
    sign: int
    locations: set[int]
    start: int
    end: int
    first_alarm: int | None

    @property
    def span(self) -> slice:
        return slice(self.start, self.end + 1)


class _Cells(NamedTuple):
    """The arrays as (location, category, time)."""

    counts: np.ndarray
    score: np.ndarray
    expected: np.ndarray
    sd: np.ndarray

    def of(self, outbreak: _Outbreak, times: slice = slice(None)) -> "_Cells":
        """An outbreak's rows, as (location, time)."""
        return _Cells(*(a[sorted(outbreak.locations), outbreak.category, times] for a in self))

    def scores(self, outbreak: _Outbreak, times: slice = slice(None)) -> np.ndarray:
        """Its joint score in each period, large in its own direction; NaN with no count."""
        rows = self.of(outbreak, times)
        return np.where(np.isnan(rows.score).all(0), np.nan, outbreak.sign * joint_score(*rows[1:]))


def _reach(scores: np.ndarray) -> int:
    """How many of these periods, going outward from an outbreak, belong to it."""
    sums = np.cumsum(np.append(0, np.nan_to_num(scores - _RAISED, nan=-_GIVE_UP / _LONGEST_LULL)))
    lost = np.append(np.maximum.accumulate(sums) - sums > _GIVE_UP, True).argmax()
    best = int(sums[:lost].argmax())
    return best if sums[best] > _RAISED else 0


def _extended(outbreak: _Outbreak, cells: _Cells, baseline: int) -> _Outbreak:
    # Locations that were picked for being high together must clear twice the bar.
    scores = cells.scores(outbreak) - _RAISED * (len(outbreak.locations) > 1)
    start = outbreak.start - _reach(scores[baseline : outbreak.start][::-1])
    return replace(outbreak, start=start, end=outbreak.end + _reach(scores[outbreak.end + 1 :]))


def _continues(first: _Outbreak, second: _Outbreak, cells: _Cells) -> bool:
    """Whether the two meet in time, or the first was not calm between them."""
    between = slice(min(first.end, second.end) + 1, max(first.start, second.start))
    if not 0 < between.stop - between.start <= _LONGEST_LULL:
        return between.stop <= between.start
    # One calm period is forgiven, since reports come late.
    return bool(np.nansum(cells.scores(first, between) - _RAISED / 2) >= -_RAISED)


def _merged(first: _Outbreak, second: _Outbreak) -> _Outbreak:
    return replace(
        first,
        locations=first.locations | second.locations,
        start=min(first.start, second.start),
        end=max(first.end, second.end),
        first_alarm=min(first.first_alarm or 0, second.first_alarm or 0),
    )


def _ranked(outbreak: _Outbreak, cells: _Cells) -> list[int]:
    """Its locations, the one with the highest scores first."""
    merit = outbreak.sign * np.nansum(cells.of(outbreak, outbreak.span).score, 1)
    return np.array(sorted(outbreak.locations))[np.argsort(-merit, kind="stable")].tolist()


def _joined(parts: list[_Outbreak], cells: _Cells) -> list[_Outbreak]:
    """Each part, strongest first, joins a stronger one that holds its leading location.

    It must lie mostly within that one's periods, or go on from them about the same core. Sharing a
    location is not enough, or neighbouring outbreaks would chain across the map and the years.
    """
    parts = sorted(parts, key=lambda part: -_evidence(cells.scores(part, part.span)))
    outbreaks: list[_Outbreak] = []
    cores: list[tuple[int, set[int]]] = []
    holding: dict[tuple[int, int, int], dict[int, None]] = defaultdict(dict)
    for part in parts:
        leader = _ranked(part, cells)[0]
        for index in holding[part.category, part.sign, leader]:
            old, (centre, core) = outbreaks[index], cores[index]
            inside = min(old.end, part.end) - max(old.start, part.start) + 1
            same = centre in part.locations or 2 * len(core & part.locations) > len(core)
            if 2 * inside > part.end - part.start + 1 or (
                same and _continues(replace(old, locations=core), part, cells)
            ):
                outbreaks[index] = _merged(old, part)
                break
        else:
            index = len(outbreaks)
            outbreaks.append(part)
            cores.append((leader, part.locations))
        for location in part.locations:
            holding[part.category, part.sign, location][index] = None
    # Two that have each grown may now meet.
    return outbreaks if len(outbreaks) == len(parts) else _joined(outbreaks, cells)


def _in_runs(parts: list[_Outbreak], cells: _Cells) -> list[_Outbreak]:
    """Scattered parts of one category, joined where one goes on from the last."""
    runs: list[_Outbreak] = []
    for part in sorted(parts, key=lambda part: (part.category, part.sign, part.start)):
        alike = runs and (runs[-1].category, runs[-1].sign) == (part.category, part.sign)
        runs.append(
            _merged(runs.pop(), part) if alike and _continues(runs[-1], part, cells) else part
        )
    return runs


def _runs(flags: np.ndarray) -> Iterator[tuple[int, int, int]]:
    """The row, first and last period of each run of True in (row, time)."""
    rows = np.flatnonzero(flags.any(1))
    row, edge = np.nonzero(np.diff(flags[rows], prepend=False, append=False, axis=1))
    return zip(rows[row[::2]].tolist(), edge[::2].tolist(), (edge[1::2] - 1).tolist(), strict=True)


def _named(cells: _Cells, hotspot: np.ndarray, clusters: list[Cluster]) -> Iterator[_Outbreak]:
    """A part for each run of hot-spots in a series, and for each cluster."""
    categories = cells.counts.shape[1]
    for sign in (1, -1):
        flags = hotspot.copy()
        flags[hotspot] = sign * cells.score[hotspot] > 0
        for series, start, end in _runs(flags.reshape(-1, flags.shape[-1])):
            location, category = divmod(series, categories)
            yield _Outbreak("local", category, sign, {location}, start, end, start)
    for period, category, members in clusters:
        part = _Outbreak("local", category, 1, set(members.tolist()), period, period, period)
        yield replace(part, sign=1 if cells.scores(part, slice(period, period + 1))[0] > 0 else -1)


def _unexplained(
    found: Assessment, cells: _Cells, period: int, signs: tuple[int, ...], allowed: np.ndarray
) -> _Outbreak:
    """The best explanation of an alarm that named nothing."""
    score = np.nan_to_num(cells.score[..., period])
    odds = 1 / np.maximum(found.lasting(period).reshape(score.shape), 1e-300)
    moved = np.isin(np.sign(score), signs)
    odds = odds * moved if moved.any() else odds
    location, category = map(int, np.unravel_index(odds.argmax(), odds.shape))
    thinly = 0 if found.scattered is None else 10 ** min(found.scattered[period], 300)
    alone = (
        2 * odds.max() > odds.sum() + thinly and allowed.reshape(score.shape)[location, category]
    )
    if not alone:
        category = int(np.log1p(odds).sum(0).argmax())
        location = int(odds[:, category].argmax())
    sign = signs[0] if len(signs) == 1 else 1 if score[location, category] >= 0 else -1
    merit = odds[:, category] * (sign * score[:, category] > 0)
    first = np.argsort(-merit, kind="stable")[:_LEADING]
    leading = set(first[merit[first] > _LEAST_MERIT * merit.max()].tolist())
    kind, locations = ("local", {location}) if alone else ("scattered", leading | {location})
    return _Outbreak(kind, category, sign, locations, period, period, period)


def _evidence(scores: np.ndarray) -> float:
    """-log10 of the p-value of these periods' scores together."""
    scores = scores[~np.isnan(scores)]
    return float(-special.log_ndtr(-scores.sum() / math.sqrt(max(len(scores), 1))) / math.log(10))


def _as_event(outbreak: _Outbreak, cells: _Cells, shifts: Shifts, shape: tuple[int, ...]) -> Event:
    kind, span, locations = outbreak.kind, outbreak.span, _ranked(outbreak, cells)
    if kind == "scattered":
        locations = locations[:_LEADING]
        outbreak = replace(outbreak, locations=set(locations))
    rows = cells.of(outbreak, span)
    held, scores = ~np.isnan(rows.counts), cells.scores(outbreak, span)
    observed, expected = np.nansum(rows.counts), (held * rows.expected).sum(0)
    if kind == "everywhere":
        expected = expected / np.maximum(shifts.ratio[outbreak.category, span], 1e-20)
        scores = -special.ndtri(np.maximum(shifts.p_value[outbreak.category, span], 1e-300))
    category = tuple(map(int, np.unravel_index(outbreak.category, shape[1:-1] or (1,))))
    return Event(
        event=0,
        kind="cluster" if kind == "local" and len(locations) > 1 else kind,  # type: ignore
        category=category[0] if len(shape) == 3 else category[: len(shape) - 2],
        locations=tuple(locations),
        start=outbreak.start,
        end=outbreak.end,
        first_alarm=outbreak.first_alarm,
        ongoing=bool(np.isnan(cells.of(outbreak, slice(outbreak.end + 1, None)).score).all()),
        observed=float(observed),
        expected=float(expected.sum()),
        ratio=float(observed / max(expected.sum(), 1e-20)),
        evidence=_evidence(scores),
    )


def find_events(
    found: Assessment,
    counts: np.ndarray,
    baseline: int,
    alarm: np.ndarray,
    hotspot: np.ndarray,
    clusters: list[Cluster],
    shifts: Shifts,
    signs: tuple[int, ...],
    min_cases: int,
) -> tuple[Event, ...]:
    """The events, strongest first. Every alarm lies within one that is not "everywhere"."""
    cells = _Cells(*map(by_series, (counts, found.score, found.expected, found.sd)))
    named = _named(cells, by_series(hotspot), clusters)
    parts = [_extended(part, cells, baseline) for part in named]
    unnamed, thin = alarm.copy(), []
    unnamed[[cluster.period for cluster in clusters]] = False
    for period in np.flatnonzero(unnamed & ~by_series(hotspot).any((0, 1))).tolist():
        part = _unexplained(
            found, cells, period, signs, reportable(found, counts, period, min_cases)
        )
        if part.kind == "local":
            parts.append(_extended(part, cells, baseline))
        elif not any(old.start <= period <= old.end for old in parts):
            thin.append(part)
    outbreaks = _joined(parts, cells) + _in_runs(thin, cells)
    everyone = set(range(len(counts)))
    for category, start, end in _runs(shifts.flagged):
        sign = 1 if shifts.ratio[category, start] > 1 else -1
        outbreaks.append(_Outbreak("everywhere", category, sign, everyone, start, end, None))
    events = [_as_event(outbreak, cells, shifts, counts.shape) for outbreak in outbreaks]
    events.sort(key=lambda event: -event.evidence)
    return tuple(replace(event, event=rank) for rank, event in enumerate(events, start=1))
