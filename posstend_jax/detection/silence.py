"""Places that have stopped reporting, or that reported only zeros for a while."""

import math

import numpy as np

from posstend_jax.detection.outbreak import GAP_CASES, GAP_PERIODS
from posstend_jax.methods.assessment import Assessment
from posstend_jax.tensor.counts import Labels
from posstend_jax.wording import listed

_PERIODS = 4  # of a silence that goes on, before it is worth a warning


class Silences:
    """Each series' present run of periods with no report, for periods of this shape."""

    def __init__(self, shape: tuple[int, ...], baseline: int) -> None:
        cells = shape[0], math.prod(shape[1:])
        self._since, self._owed = np.zeros(cells, int), np.zeros(cells, np.float32)
        self._zeros, self._usual = np.zeros(cells, np.int32), np.zeros(cells, np.float32)
        self._longest = np.zeros((shape[0], 2), int)  # of each location's past gaps of zeros
        self._now, self._latest, self._baseline = 0, 0, baseline

    def update(self, found: Assessment, counts: np.ndarray) -> None:
        """See the next periods. Those in which the whole table has no count say nothing."""
        for time in range(counts.shape[-1]):
            missing, self._now = np.isnan(found.score[..., time]), self._now + 1
            if missing.all():
                continue
            # A run of zeros that began as a gap lasts until a case comes.
            zero = found.gap[..., time] | ((self._zeros > 0) & (counts[..., time] == 0))
            reported, self._latest = ~missing & ~zero, self._now
            over = reported & (self._zeros >= GAP_PERIODS) & (self._owed >= GAP_CASES)
            for location, category in np.argwhere(over) if self._now > self._baseline else ():
                span = self._since[location, category], self._now - 2
                if span[1] - span[0] > np.diff(self._longest[location])[0]:
                    self._longest[location] = span
            # Where a row is absent, so may its population be, and with it the expected count.
            self._usual = np.where(missing, self._usual, found.expected[..., time])
            self._since[reported] = self._now
            self._owed = ~reported * (self._owed + self._usual)
            self._zeros = ~reported * (self._zeros + zero)

    def _lasting(self) -> np.ndarray:
        return (self._latest - self._since >= _PERIODS) & (self._owed >= GAP_CASES)

    def warnings(self, labels: Labels | None, past: bool = True) -> list[str]:
        """For the silences that go on, and for the `past` gaps of zeros."""

        def name(axis: int, index: int) -> str:
            return labels[axis][index] if labels else f"{('location', 'period')[axis]} {index}"

        lasting, found = self._lasting(), []
        owed, places = (lasting * self._owed).sum(1), []
        for location in np.argsort(-owed, kind="stable")[: np.count_nonzero(owed)].tolist():
            own, which = np.flatnonzero(lasting[location]).tolist(), ""
            if (self._since[location] == self._latest).any():  # It still reports the others.
                named = labels is not None and len(labels) == 3
                which = listed((labels[1][c] if named else f"category {c}" for c in own), 2) + ", "  # type: ignore
            since = name(-1, int(self._since[location, own].min()))
            places.append(f"{name(0, location)} ({which}since {since})")
        if places:
            found.append(
                f"No count, or only unlikely zeros, came from {listed(places)}. An outbreak there "
                "would be missed: check that reports still arrive."
            )
        lengths = np.diff(self._longest)[:, 0] * past
        gaps = [
            f"{name(0, place)} ({' to '.join(name(-1, t) for t in self._longest[place].tolist())})"
            for place in np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)].tolist()
        ]
        if gaps:
            found.append(
                f"A run of zeros in {listed(gaps)} was too long for chance. It was taken as a gap "
                "in reporting, and not learned from."
            )
        return found
