"""A detection with the labels of its table."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from posstend_jax.detection.result import Detection
from posstend_jax.results.events import event_rows, now
from posstend_jax.results.summary import headline, strongest_hotspots, summarise
from posstend_jax.tables.places.geography import Geography
from posstend_jax.tables.table import Table

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True, repr=False, eq=False)
class TableDetection:
    """What `detect_table` returns. Its DataFrames hold the rows of the command's CSV files.

    Attributes:
        table: What was read.
        detection: The arrays behind the DataFrames, baseline included.
        baseline: How many periods the baseline has.
        geography: What is known of where the locations lie, for the report's map.
        changes: For a run of `posstend watch`, the contents of `changes.json`.
    """

    table: Table
    detection: Detection
    baseline: int
    geography: Geography = Geography()
    changes: dict[str, Any] | None = None

    def __repr__(self) -> str:
        return f"<TableDetection: {self.headline}>"

    @cached_property
    def events(self) -> pd.DataFrame:
        """One row for each outbreak, strongest first."""
        return event_rows(self)

    @cached_property
    def cells(self) -> pd.DataFrame:
        """Every monitored cell, by location, category and time."""
        shape = self.table.counts[..., self.baseline :].shape
        location, category, time = np.indices(shape, dtype=np.int32).reshape(3, -1)
        return self._cell_rows(location, category, time + self.baseline)

    @cached_property
    def hotspots(self) -> pd.DataFrame:
        """The reported cells, strongest evidence first, with the period where it began."""
        found = self.detection
        location, category, time = strongest_hotspots(found)
        since = _labels(self.table.times, found.since[location, category, time])
        return self._cell_rows(location, category, time).assign(since=since)

    @cached_property
    def chart(self) -> pd.DataFrame:
        """The control chart, one row for each monitored period."""
        found, start = self.detection, self.baseline
        return pd.DataFrame(
            {
                "time": self.table.times[start:],
                "statistic": found.statistic[start:],
                "cusum": found.cusum[start:],
                "limit": float(found.limit),
                "alarm": found.alarm[start:],
                "widespread_alarm": found.widespread_alarm[start:],
            }
        )

    @cached_property
    def shifts(self) -> pd.DataFrame:
        """Each whole category's count over its forecast, in each monitored period."""
        ratio = self.detection.shift_ratio[:, self.baseline :]
        category, time = np.indices(ratio.shape).reshape(2, -1)
        return pd.DataFrame(
            {
                "category": _labels(self.table.categories, category),
                "time": _labels(self.table.times, time + self.baseline),
                "ratio": ratio.ravel(),
                "flagged": self.detection.shift_flagged[:, self.baseline :].ravel(),
            }
        )

    @cached_property
    def nowcast(self) -> pd.DataFrame:
        """Each count that may still change, with its likely final value. Empty with no delays."""
        table, found = self.table, self.detection.nowcast
        values = np.zeros((5, 0, 0, 0))
        if found is not None:
            values = np.stack([found.reported, found.share, found.mean, *found.quantiles])
        open_ = ~np.isnan(values[2]) & ((values[1] != 1) | (values[3] != values[4]))
        location, category, time = np.nonzero(open_)
        return pd.DataFrame(
            {
                "location": _labels(table.locations, location),
                "category": _labels(table.categories, category),
                "time": _labels(table.times, time + len(table.times) - values.shape[-1]),
                **dict(
                    zip(
                        ("count", "share", "nowcast", "lower", "upper"),
                        values[:, open_],
                        strict=True,
                    )
                ),
            }
        )

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The contents of `summary.json`."""
        return summarise(self, self.baseline)

    @cached_property
    def headline(self) -> str:
        """The answer in one sentence."""
        return headline(self, self.baseline)

    @cached_property
    def now(self) -> str:
        """What is going on in the latest period, or that nothing is."""
        return now(self)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings from reading, then those from detection."""
        return (*self.table.warnings, *self.detection.warnings)

    def to_xarray(self) -> "xarray.Dataset":
        """Every array of the result with its labels, baseline included. Needs xarray."""
        try:
            import xarray
        except ImportError as error:
            raise ImportError("to_xarray needs xarray: pip install xarray") from error

        table, found = self.table, self.detection
        cell = ("location", "category", "time")
        axes = {
            cell: ("expected", "sd", "score", "p_value", "evidence", "hotspot"),
            cell[1:]: ("shift_ratio", "shift_flagged"),
            cell[2:]: ("statistic", "cusum", "alarm", "widespread_alarm"),
        }
        arrays = {name: (dims, getattr(found, name)) for dims in axes for name in axes[dims]}
        if found.effect is not None:
            arrays["effect"] = (cell, found.effect)
        arrays["count"] = (cell, table.counts)
        arrays["since"] = (cell, np.array(table.times, dtype=object)[found.since])
        arrays["monitored"] = (cell[2:], np.arange(len(table.times)) >= self.baseline)
        if table.population is not None:
            arrays["population"] = (cell, np.broadcast_to(table.population, table.counts.shape))
        labels = map(list, (table.locations, table.categories, table.times))
        attributes = {"limit": float(found.limit), "headline": self.headline}
        return xarray.Dataset(arrays, dict(zip(cell, labels, strict=True)), attributes)

    def _cell_rows(
        self, location: np.ndarray, category: np.ndarray, time: np.ndarray
    ) -> pd.DataFrame:
        table, index = self.table, (location, category, time)
        fields = ("expected", "score", "p_value", "evidence", "hotspot")
        return pd.DataFrame(
            {
                "location": _labels(table.locations, location),
                "category": _labels(table.categories, category),
                "time": _labels(table.times, time),
                "count": table.counts[index],
                **{name: getattr(self.detection, name)[index] for name in fields},
            },
            copy=False,
        )


def _labels(labels: tuple[str, ...], index: np.ndarray) -> pd.Index:
    return pd.Index(labels).take(index)
