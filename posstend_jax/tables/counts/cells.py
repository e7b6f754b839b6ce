"""Which cell of the table each row of a sheet belongs to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from posstend_jax.tables.times.timeline import Timeline


@dataclass(frozen=True)
class RowCells:
    """Where each row of a sheet goes.

    Attributes:
        locations: The labels of the first axis.
        categories: Those that the category columns give, before a wide table multiplies them.
        series: For each row, its location times the number of categories plus its category.
        timeline: The last axis.
    """

    locations: list[str]
    categories: list[str]
    series: np.ndarray
    timeline: Timeline

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of one column's tensor."""
        return len(self.locations), len(self.categories), self.timeline.size

    def total(self, weights: np.ndarray | None = None) -> np.ndarray:
        """The sum of the rows' weights in each cell, or else the number of its rows."""
        return np.bincount(self._cells, weights, int(np.prod(self.shape))).reshape(self.shape)

    @cached_property
    def _cells(self) -> np.ndarray:
        return self.series * self.timeline.size + self.timeline.index

    def keys(self) -> np.ndarray:
        """A number for each row, which it shares only with its repeats."""
        return self.series * (int(self.timeline.step.max()) + 1) + self.timeline.step

    @cached_property
    def repeats(self) -> np.ndarray:
        """The rows whose location, category and time an earlier row has."""
        if self.total().max() <= 1:
            return np.zeros(len(self.series), dtype=bool)
        return pd.Index(self.keys()).duplicated()
