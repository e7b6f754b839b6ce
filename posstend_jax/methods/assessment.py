"""What a method hands to `detect`."""

from typing import NamedTuple

import numpy as np


class Assessment(NamedTuple):
    """What either method says of every cell and period, before the chart and the threshold."""

    statistic: np.ndarray
    limit: float
    expected: np.ndarray
    sd: np.ndarray
    score: np.ndarray
    p_value: np.ndarray
    p_directed: np.ndarray  # this period's p-value, in the direction that is monitored
    p_lasting: np.ndarray | None  # of the evidence that has built up; None for 10 ** -evidence
    evidence: np.ndarray
    since: np.ndarray
    effect: np.ndarray  # the sparse estimate of the log rate ratio; 0 against the direction
    shared_count: np.ndarray
    shared_exposure: np.ndarray
    season: float | None
    settings: dict
    warnings: tuple[str, ...]
    shortfall: np.ndarray | None = None  # (category, time): standard errors by which most fell
    scattered: np.ndarray | None = None  # (time,): the evidence of a thinly spread outbreak
    cover: np.ndarray | None = None  # the evidence that each cell is in a cluster
    nearest: np.ndarray | None = None  # each location's nearest, filled out with their number

    def lasting(self, period: int) -> np.ndarray:
        """The p-value of each cell's evidence in one period."""
        if self.p_lasting is None:
            return 10 ** -np.minimum(self.evidence[..., period], 300)
        return self.p_lasting[..., period]
