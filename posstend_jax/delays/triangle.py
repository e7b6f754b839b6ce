"""Sums over a reporting triangle, by period and by report date."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

Reports = Float[Array, "location category time delay"]


class Totals(NamedTuple):
    """Each period's reports now, and around some earlier ages. Unknown cells count as 0."""

    reported: Float[Array, "time series"]  # Never negative.
    age: Int[Array, "time series"]  # The last known delay, or -1.
    by_age: Float[Array, "time age series"]  # The count at that age.
    since: Float[Array, "time age series"]  # The new reports from then to the last period's date.
    known: Bool[Array, "time age series"]  # Whether both of those are known.


def period_totals(reports: Reports, ages: np.ndarray) -> Totals:
    cells = reports.reshape(-1, *reports.shape[2:])
    known, new = ~jnp.isnan(cells), jnp.nan_to_num(cells)
    period, delay = np.arange(cells.shape[1]), np.arange(cells.shape[2])
    reached = np.minimum(period[::-1], delay[-1])
    gains = jnp.where((delay <= reached[:, None])[None], jnp.maximum(new, 0), 0)

    def sums(values: Array, over: np.ndarray) -> Array:
        return jnp.einsum("std,da->tas", values, over.astype(new.dtype), precision="highest")

    counts = jnp.maximum(sums(new, delay[:, None] <= np.append(ages, delay[-1])), 0)
    both = known[:, :, ages] & known[:, period, reached][..., None]
    age = jnp.where(known, delay.astype(np.int16)[None, None], -1).max(2).T.astype(int)
    since = sums(gains, delay[:, None] > ages)
    return Totals(counts[:, -1], age, counts[:, :-1], since, jnp.moveaxis(both, 0, -1))


def by_report_date(reports: Reports) -> Float[Array, "time location category delay"]:
    """What came on each date at each delay, with NaN for periods before the first."""
    locations, categories, periods, delays = reports.shape
    date, delay = np.ogrid[:periods, :delays]
    position = np.where(date >= delay, (date - delay) * delays + delay, periods * delays)
    cells = jnp.take(reports.reshape(locations, categories, -1), position, 2, fill_value=np.nan)
    return jnp.moveaxis(cells, 2, 0)
