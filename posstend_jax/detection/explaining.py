"""One outbreak is one event: whether a total's rise is its own, or that of some of its parts."""

from functools import cache
from typing import NamedTuple

import numpy as np

from posstend_jax.detection.outbreak import History, Outbreak

_WINDOW = 13  # of the latest periods
_CLEAR = 3.0  # a score
# The share of a total's excess that its parts must hold to explain it: when it is new, and later.
_MOST, _NEARLY_ALL = 0.5, 0.8
# A part is an outbreak of its own with this many times the others' rate ratio, or else its log.
_APART, _APART_IN_LOGS = 2.0, 4.0


class Footprint(NamedTuple):
    """A total's cells as (location, category, time), with its forecast shared out among them."""

    locations: np.ndarray
    categories: np.ndarray
    times: range
    counts: np.ndarray
    expected: np.ndarray
    dispersion_index: np.ndarray  # the total's, in each period
    sign: int

    def since(self, time: int) -> "Footprint":
        """The periods from this one on."""
        later = slice(max(time - self.times.start, 0), None)
        counts, expected, index = (each[..., later] for each in self[3:6])
        return Footprint(*self[:2], self.times[later], counts, expected, index, self.sign)

    def mask(self, part: Outbreak) -> np.ndarray:
        """The cells that another event covers."""
        return np.outer(
            np.isin(self.locations, part.locations), np.isin(self.categories, part.categories)
        )

    def excess(self, mask: np.ndarray) -> float:
        """In the watched direction."""
        return self.sign * float((self.counts - self.expected)[mask].sum())

    def log_ratio(self, mask: np.ndarray) -> float:
        """Of the counts to their forecast, in the watched direction."""
        counts, expected = (float(a[mask].sum()) + 0.5 for a in (self.counts, self.expected))
        return self.sign * np.log(counts / expected)

    def scores(self, mask: np.ndarray) -> np.ndarray:
        """The score of some cells together, from each period to the latest."""
        parts = (a[mask].sum(0) / self.dispersion_index for a in (self.counts, self.expected))
        counts, expected = (np.cumsum(part[::-1])[::-1] for part in parts)
        return self.sign * 2 * (np.sqrt(counts + 0.25) - np.sqrt(expected + 0.25))


def footprint(total: Outbreak, cells: History, now: int) -> Footprint:
    """The shares are those of the expected counts before it began."""
    times, rows = range(max(total.start, now - _WINDOW + 1), now + 1), sorted(total.scores)
    own, block = total.over(times, rows), np.ix_(total.locations, total.categories)
    counts = np.stack([cells[time].counts[block] for time in times], -1)
    held = ~np.isnan(counts) & ~np.stack(
        [cells[t].gap[block] & (total.sign > 0) for t in times], -1
    )
    shares = cells.get(total.start - 1, cells[total.start]).expected[block][..., None]
    latest = np.stack([cells[time].expected[block] for time in times], -1)
    shares = np.where(shares > 0, shares, latest)
    judged = np.stack([~np.isnan(cells[time].score[block]) for time in times], -1)
    whole = (shares * (held | (judged & np.isnan(counts)))).sum((0, 1))
    expected = own.expected.sum(0)
    index = np.maximum((own.sd**2).sum(0) / np.maximum(expected, 1e-20), 1)
    expected = held * shares * (expected / np.maximum(whole, 1e-20))
    counts = np.where(held, counts, 0)
    return Footprint(total.locations, total.categories, times, counts, expected, index, total.sign)


def lies_within(part: Outbreak, total: Outbreak) -> bool:
    """Whether an event is led from within a total, and covers fewer cells."""
    size, whole = (len(each.locations) * len(each.categories) for each in (part, total))
    return bool(
        part.sign == total.sign
        and part.end >= total.start - 1
        and (size < whole or part.division.kind == "local")
        and np.isin(part.categories, total.categories).all()
        and np.isin(part.division.locations([part.leader]), total.locations).all()
    )


def _are_many(masks: list[np.ndarray]) -> bool:
    """Whether so many parts moved that one cause is likelier than a cause for each."""
    covered = np.any(masks, 0).mean() if masks else 0
    return (len(masks) > 2 and covered >= 0.25) or (len(masks) == 2 and covered > 0.5)


def lone_cell(cells: Footprint) -> tuple[int, int] | None:
    """The location and category that hold nearly all of a total's excess, if one cell does."""
    excess = cells.sign * (cells.counts - cells.expected).sum(-1)
    row, column = np.unravel_index(excess.argmax(), excess.shape)
    others = np.ones(excess.shape, bool)
    others[row, column] = False
    if excess[row, column] < _NEARLY_ALL * excess.sum() or cells.scores(others)[0] > _CLEAR:
        return None
    return int(cells.locations[row]), int(cells.categories[column])


def explained_by(total: Outbreak, cells: Footprint, parts: list[Outbreak]) -> Outbreak | None:
    """The part with the most excess, if the parts explain the total.

    If they held a new total's excess until the rest rose too, it starts with that rise.
    """
    parts = [part for part in parts if part.start <= total.opened]
    masks = [cells.mask(part) for part in parts]
    if not parts or _are_many([cells.mask(p) for p in parts if p.start >= total.start - 1]):
        return None
    covered = np.any(masks, 0)
    share = _NEARLY_ALL if total.id else _MOST
    if cells.excess(covered) < share * cells.excess(np.ones_like(covered)):
        return None
    if (rest := cells.scores(~covered)).max() > _CLEAR:
        total.start = total.start if total.id else cells.times[rest.argmax()]
        return None
    return parts[int(np.argmax([cells.excess(mask) for mask in masks]))]


def part_of_it(cells: Footprint, parts: list[Outbreak]) -> list[Outbreak]:
    """The parts that, since they began, rose about as much as the rest or most other parts."""
    masks = [cells.mask(part) for part in parts]

    @cache
    def usual_since(time: int) -> float:
        own = cells.since(time)
        rest = own.log_ratio(~np.any(masks, 0))
        many = _are_many(masks)
        return max(rest, float(np.median(list(map(own.log_ratio, masks))))) if many else rest

    def is_alike(part: Outbreak, mask: np.ndarray) -> bool:
        own = cells.since(part.start)
        usual = usual_since(own.times.start)
        raised = own._replace(expected=own.expected * np.exp(own.sign * usual))
        bound = min(usual + np.log(_APART), usual * _APART_IN_LOGS)
        return own.log_ratio(mask) < bound or raised.scores(mask)[0] < _CLEAR

    return [part for part, mask in zip(parts, masks, strict=True) if is_alike(part, mask)]
