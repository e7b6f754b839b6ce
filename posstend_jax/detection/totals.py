"""Totals of the counts, each watched as a series is, by the adaptive method.

A total's exposure follows the populations, and shrinks by the expected share of the cells that did
not report. So neither a missing place nor a new one moves its rate.
"""

from collections.abc import Callable, Sequence

import numpy as np

from posstend_jax.detection.divisions import Division
from posstend_jax.methods.assessment import Assessment, by_series
from posstend_jax.tensor.counts import Counts


class Adder:
    """Adds up consecutive periods for some divisions.

    With `drop_gaps`, zeros that are a gap in reporting count as missing.
    """

    def __init__(self, divisions: Sequence[Division], drop_gaps: bool) -> None:
        self._divisions, self._drop_gaps = divisions, drop_gaps
        self._rates: np.ndarray | None = None  # fixed when a series is first judged; 0 until then

    def _exposure(self, found: Assessment, population: np.ndarray) -> np.ndarray:
        rates = np.zeros(population.shape[:2]) if self._rates is None else self._rates
        if rates.all():
            return rates[..., None] * population
        judged = ~np.isnan(found.score) & (found.expected > 0) & (population > 0)
        first = np.where((rates == 0) & judged.any(-1), judged.argmax(-1), -1)
        for time in np.unique(first[first >= 0]).tolist():
            expected, people = found.expected[..., time], population[..., time]
            before = (rates * people).sum(0), ((rates > 0) * expected).sum(0)
            scale = np.where(before[1] > 0, before[0] / np.maximum(before[1], 1e-30), 1)
            rates = np.where(first == time, scale * expected / np.maximum(people, 1e-30), rates)
        self._rates = rates
        return rates[..., None] * population * (first[..., None] <= np.arange(judged.shape[-1]))

    def add(self, found: Assessment, data: Counts) -> list[Counts]:
        """Each division's totals. A suppressed count is taken at its likely value."""
        counts, people = (_laid_out(by_series(a), found.score) for a in data[:2])
        excluded = by_series(data.excluded)
        found = found._replace(expected=found.expected.astype(float))  # for sums in any order
        exposure = self._exposure(found, np.fmax(people, 0))
        expected = found.expected * (exposure > 0)
        held = ~np.isnan(found.score) & (expected > 0) & ~(found.gap & self._drop_gaps)
        if data.suppressed_below:
            likely = np.round(found.expected + found.score * found.sd)
            counts = np.where(np.isnan(counts), likely.clip(1, data.suppressed_below - 1), counts)
        cells = np.where(held, counts, 0), held * expected
        totals = [_total(d.total, *cells, excluded, expected, exposure) for d in self._divisions]
        pairs = zip(totals, self._divisions, strict=True)
        return [_with_share(total, division, expected, data) for total, division in pairs]


def _laid_out(array: np.ndarray, like: np.ndarray) -> np.ndarray:
    """A copy in the same order in memory. Arithmetic on arrays of mixed orders is slow."""
    copy = np.empty_like(like, array.dtype)
    copy[...] = array
    return copy


def _with_share(total: Counts, division: Division, expected: np.ndarray, cells: Counts) -> Counts:
    """The whole map's error of share is measured. In smaller totals none is taken to cancel."""
    own = cells.shared_variance if division.kind == "everywhere" else cells.exposure_variance
    if cells.share is None or own is None or cells.lasting_variance is None:
        return total  # Covariates' errors cancel out.
    add, expected = division.total, expected + 1e-30
    whole = add(expected)
    variance, lasting = (
        (add(expected * by_series(each) ** 0.5) / whole) ** 2
        for each in (own, np.minimum(cells.lasting_variance, own))
    )
    share = whole / add(expected / by_series(cells.share))
    return total._replace(share=share, exposure_variance=variance, lasting_variance=lasting)


def _total(
    add: Callable[[np.ndarray], np.ndarray],
    counts: np.ndarray,
    reported: np.ndarray,
    excluded: np.ndarray,
    expected: np.ndarray,
    exposure: np.ndarray,
) -> Counts:
    cases, share = add(counts).astype(float), add(reported).astype(float)
    mostly = np.zeros(cases.shape, bool)
    if excluded.any():  # Such cells are left out, unless they are most of a total.
        known = add(counts * excluded), add(reported * excluded)
        mostly = 2 * known[1] > share
        cases, share = cases - ~mostly * known[0], share - ~mostly * known[1]
    people = add(exposure) * np.where(share > 0, share / np.maximum(add(expected), 1e-30), 1)
    nowhere = np.broadcast_to(False, cases.shape)
    return Counts(np.where(share > 0, np.maximum(cases, 0), np.nan), people, nowhere, 0, mostly)
