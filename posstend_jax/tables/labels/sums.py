"""The labels whose counts show them to be sums of other labels, whatever they are called."""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from posstend_jax.tables.column_names import role_of
from posstend_jax.tables.sheet import Column, row_groups

# A sum is believed when independent counts would agree so well once in e**9, or 8,000, tables.
_LEAST_EVIDENCE = 9.0
_MOST_MISSES = 0.1  # The share of cells in which a published total may be off.
_MOST_UNLISTED = 0.1  # The share of a total that may be in no part, as of unknown age.
# Exact sums are also believed in this many cells of this many cases, even if they never vary.
_FEWEST_CELLS = _FEWEST_CASES = 5
_FEWEST_PATTERNS = 4
_MOST_STRATA = 20_000


class Sums(NamedTuple):
    """The labels that are sums of others, and one that only looks like the sum of all the rest."""

    certain: set[str]
    doubtful: str | None = None


def is_stratum(column: Column) -> bool:
    """Whether a column could divide the rows of a cell, as age or sex does."""
    figures = role_of(column.name) in ("count", "population")
    return 1 < len(column.values) < _MOST_STRATA and not figures


def find_sums(column: Column, keys: Sequence[Column], counts: np.ndarray, *, summing: bool) -> Sums:
    """Compare a column's labels within each cell, where a cell's rows agree in `keys`.

    A total of all the other labels is found wherever it lies. A subtotal is found where its parts
    lie next to it, in the file's order or in alphabetical order. When `summing` over the column,
    a total would double the counts, so less is enough for doubt.
    """
    if len(column.values) < 3:
        return Sums(set())
    cells = _Comparison(column, keys, counts)
    left = [code for code in range(len(column.values)) if cells.sizes[code] > 0]
    for key in (None, column.values.__getitem__):
        for backwards in (False, True):
            order = sorted(left, key=key, reverse=backwards)
            left = sorted(set(left) - set(_subtotals(order, cells)))
    certain = {column.values[code] for code in set(np.flatnonzero(cells.sizes > 0)) - set(left)}
    if summing and len(left) == 2 and not certain:  # All of a total's cases may be in one part.
        own, other, _ = cells.beside(left[0], left[1:])
        copied = len(own) >= _FEWEST_CELLS and (own == other).all() and len(set(cells.sizes)) == 2
        return Sums(certain, column.values[left[0]] if copied else None)
    if len(left) < 3:
        return Sums(certain)
    top = max(left, key=cells.sizes.__getitem__)
    rest = [code for code in left if code != top]
    if 4 * cells.sizes[top] < cells.sizes[rest].sum():
        return Sums(certain)
    own, others, pattern = cells.beside(top, rest)
    # Sums of tiny counts are believed only where passing one over would double the table.
    varied = len(np.unique(pattern)) > 1
    telling = np.count_nonzero(own >= (1 if summing and varied else _FEWEST_CASES))
    always = (own == others).all() and telling >= _FEWEST_CELLS
    if always or _agree(own, others, pattern, _LEAST_EVIDENCE):
        return Sums(certain | {column.values[top]})
    # A total over several breakdowns, as by age and by sex, is a half or a third of the rest.
    ratios = ((2, 1), (3, 1), (1, 2))
    layered = any(_agree(a * own, b * others, pattern / own, _LEAST_EVIDENCE) for a, b in ratios)
    above = len(np.unique(pattern)) > _FEWEST_CELLS and (own >= others - _slack(own)).all()
    near = above and others.sum() >= (1 - _MOST_UNLISTED) * own.sum()
    hinted = _agree(own, others, pattern, _LEAST_EVIDENCE / 2) and summing
    return Sums(certain, column.values[top] if layered or near or hinted else None)


def repeated_breakdown(column: Column, keys: Sequence[Column], counts: np.ndarray) -> str | None:
    """A label whose rows add up to the same as another's, as "by age" and "by sex" would."""
    cells = _Comparison(column, keys, counts)
    *_, second, top = np.argsort(cells.sizes).tolist()
    if cells.sizes[second] < (1 - _MOST_UNLISTED) * cells.sizes[top]:
        return None
    own, other, _ = cells.beside(top, [second])
    # With one row a cell, they are two parts that happen to be equal.
    cut = np.count_nonzero((column.codes == top) & (counts > 0)) > len(own)
    return column.values[top] if cut and _agree(own, other, own, _LEAST_EVIDENCE) else None


class _Comparison:
    """A column's labels, with their counts cell by cell."""

    def __init__(self, column: Column, keys: Sequence[Column], counts: np.ndarray) -> None:
        self.column, self.keys, self.missing = column, keys, np.isnan(counts)
        self.counts = np.where(self.missing, 0, counts)
        self.sizes = np.bincount(column.codes, self.counts, len(column.values))

    @cached_property
    def fingerprints(self) -> list[int]:
        """A weighted sum of each label's counts, so that a total's is the sum of its parts'."""
        weighted = self.counts.astype(np.int64)
        for key in self.keys[-1:]:
            weighted *= np.random.default_rng(0).integers(2**63, size=len(key.values))[key.codes]
        sums = np.zeros(len(self.sizes), dtype=np.int64)
        np.add.at(sums, self.column.codes, weighted)
        return sums.tolist()

    @cached_property
    def _cell_of_row(self) -> np.ndarray:
        return row_groups(self.keys, len(self.counts))

    @cached_property
    def _rows_of_label(self) -> list[np.ndarray]:
        codes = self.column.codes
        return np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum())

    def beside(self, total: int, parts: Sequence[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A label's counts, those of some others together, and a number for how those are made up.

        Only for the cells where the two can be compared and the first has cases; and for none
        if just one of several parts has cases there, which makes a copy and not a sum.
        """
        rows = np.concatenate([self._rows_of_label[code] for code in (total, *parts)])
        cell = np.unique(self._cell_of_row[rows], return_inverse=True)[1]
        codes, counts = self.column.codes[rows], self.counts[rows]
        part = codes != total
        own, others = np.bincount(cell, counts * ~part), np.bincount(cell, counts * part)
        pattern = np.bincount(cell, counts * part * np.sqrt(codes + 2.5))
        withheld = np.bincount(cell, self.missing[rows] & part) > 0
        kept = (own > 0) & (np.bincount(cell, part) > 0) & ~(withheld & (own > others))
        kept &= len(np.unique(codes[kept[cell] & part & (counts > 0)])) >= min(2, len(parts))
        return own[kept], others[kept], pattern[kept]


def _subtotals(order: list[int], cells: _Comparison) -> Iterator[int]:
    """The labels that are the sum of a run of those just before them, subtotals aside."""
    least = _LEAST_EVIDENCE + np.log(max(1, len(order)))
    parts, running, starts = [], 0, {0: 0}
    for code in order:
        start = starts.get((running - cells.fingerprints[code]) % 2**64, len(parts))
        if start < len(parts) and _is_subtotal(code, parts[start:], cells, least):
            yield code
            continue
        parts.append(code)
        running = (running + cells.fingerprints[code]) % 2**64
        starts[running] = len(parts)


def _is_subtotal(code: int, run: list[int], cells: _Comparison, least: float) -> bool:
    label, first = cells.column.values[code], cells.column.values[run[0]]
    if len(run) == 1:  # A region with one district, whose code DE30 extends the region's DE3.
        nested = re.fullmatch(r"[A-Z]{2}\w{0,2}", label) and first.rstrip("0") == label.rstrip("0")
        return bool(nested) and len(first) > len(label) and _agree(*cells.beside(code, run), least)
    own, others, pattern = cells.beside(code, run)
    # Parts in fixed proportions are no more telling in many cells than in one.
    return _agree(own, others, pattern / own, least)


def _slack(total: np.ndarray) -> np.ndarray:
    """How far a total may be from its parts: a tenth of its standard deviation."""
    return np.floor(0.1 * np.sqrt(total))


def _agree(own: np.ndarray, others: np.ndarray, pattern: np.ndarray, least: float) -> bool:
    """Whether counts agree better than chance allows.

    Cells with the same pattern add little, and nothing where the counts hardly vary at all.
    """
    close = np.abs(own - others) <= _slack(own)
    if not len(own) or close.mean() < 1 - _MOST_MISSES:
        return False
    _, distinct, times = np.unique(pattern.round(9), return_index=True, return_counts=True)
    weight = 1 + np.log(times) * (len(distinct) >= _FEWEST_PATTERNS)
    # Two Poisson counts with the same mean m differ by about a normal with variance 2m.
    chance = (2 * _slack(own) + 1) / np.sqrt(4 * np.pi * own)
    evidence = np.where(close, -np.log(chance), np.log(_MOST_MISSES))
    return (evidence[distinct] * weight).sum() >= least
