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
    p_lasting: np.ndarray  # the p-value of the evidence that has built up
    evidence: np.ndarray
    since: np.ndarray
    effect: np.ndarray  # the sparse estimate of the log rate ratio; 0 against the direction
    shared_count: np.ndarray
    shared_exposure: np.ndarray
    season: float | None
    settings: dict
    warnings: tuple[str, ...]
