"""A tensor of counts with its labels."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from jaxtyping import Bool, Float

from posstend_jax.wording import counted

CalendarName = Literal["year", "quarter", "month", "iso-week", "mmwr-week", "week", "day", "index"]

_SEASONS = {"year": None, "quarter": 4, "month": 12, "day": 7, "index": "auto"}
_WEEKS_A_YEAR = 52.1775


@dataclass(frozen=True, repr=False, eq=False)
class Table:
    """Counts by location, category and time, as `read_table` returns them.

    Attributes:
        counts: NaN where a count is missing or suppressed.
        population: Broadcasts against `counts`; None when there is none.
        locations: One label for each index of the first axis.
        categories: The same for the second; `("all",)` for a table with no categories.
        times: Consecutive periods, as they are written in results.
        suppressed: Which of the missing counts the source withheld for being small, or None.
        suppressed_below: Every suppressed count is less than this.
        calendar: What the periods are. "week" is dates seven days apart, "index" plain integers.
        notes: What was chosen or left out in reading, a sentence each.
        warnings: What may make the results unreliable, a sentence each.
        source: The file, its columns and the fate of its rows, as plain JSON values.
        cycle: For an index, its periods in a year where they are known: 12 for month names.
        groups: With strata, each category's label without them; otherwise None.
        regions: Each location's region, "" where it has none; None if none were given.
        covariates: By name. Each has three axes, of length 1 where it does not vary, and no NaN.
        expected: The user's expected counts, or None. NaN only where the count is missing.
        corrected: Where a negative count, a correction, was read as missing; None if nowhere.
        reports: With report dates, the new reports at each delay in periods; negative for a
            correction. The last delay holds all later ones, so they add up to `counts`. NaN where
            a delay is not yet due, where the count is missing, and before the first report date,
            whose delay then holds all that had come by it.
        as_of: With report dates, the date by which the counts were known.
    """

    counts: Float[np.ndarray, "location category time"]
    population: Float[np.ndarray, "*#cell"] | None
    locations: tuple[str, ...]
    categories: tuple[str, ...]
    times: tuple[str, ...]
    suppressed: Bool[np.ndarray, "location category time"] | None = None
    suppressed_below: int | None = None
    calendar: CalendarName = "index"
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    source: dict[str, Any] = field(default_factory=dict)
    cycle: int | None = None
    groups: tuple[str, ...] | None = None
    regions: tuple[str, ...] | None = None
    covariates: dict[str, Float[np.ndarray, "#location #category #time"]] = field(
        default_factory=dict
    )
    expected: Float[np.ndarray, "location category time"] | None = None
    corrected: Bool[np.ndarray, "location category time"] | None = None
    reports: Float[np.ndarray, "location category time delay"] | None = None
    as_of: str | None = None

    def __post_init__(self) -> None:
        labelled = (len(self.locations), len(self.categories), len(self.times))
        if np.shape(self.counts) != labelled:
            raise ValueError(
                f"counts has shape {np.shape(self.counts)}, but the labels of locations, "
                f"categories and times number {labelled}."
            )

    def __repr__(self) -> str:
        return f"<Table of {self.extent}>"

    @property
    def unit(self) -> str:
        """The word for one period: "year", "quarter", "month", "week", "day" or "period"."""
        return period_word(self.calendar)

    @property
    def season(self) -> float | str | None:
        """The length of the calendar's cycle in periods, as `detect` takes it."""
        return self.cycle or _SEASONS.get(self.calendar, _WEEKS_A_YEAR)

    @property
    def extent(self) -> str:
        """Such as "49 locations x 6 categories x 17 years, 2002 to 2018"."""
        return (
            f"{counted(len(self.locations), 'location')} x "
            f"{counted(len(self.categories), 'category', 'categories')} x "
            f"{counted(len(self.times), self.unit)}, {self.times[0]} to {self.times[-1]}"
        )

    def series_name(self, location: str, category: str) -> str:
        """A series in a sentence, without the location or the category where there is none."""
        named = [location] * (self.locations != ("all",)) + [category] * (
            self.categories != ("all",)
        )
        return ", ".join(named) or "the one series"


def period_word(calendar: CalendarName) -> str:
    """The word for one period of a calendar."""
    return "period" if calendar == "index" else calendar.rpartition("-")[2]
