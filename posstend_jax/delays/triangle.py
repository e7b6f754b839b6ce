"""Sums over a reporting triangle, by period and by report date.

Both go a period at a time, which keeps the work in the cache and copies no whole triangle.
"""

from typing import NamedTuple

import jax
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
    periods, delay = reports.shape[2], np.arange(reports.shape[3])
    up_to = jnp.asarray(delay[:, None] <= np.append(ages, delay[-1]), reports.dtype)

    def totals(period: Array) -> tuple[Array, ...]:
        cells = reports[:, :, period].reshape(-1, len(delay))
        known, new = ~jnp.isnan(cells), jnp.nan_to_num(cells)
        reached = jnp.minimum(periods - 1 - period, delay[-1])
        counts = jnp.maximum(jnp.matmul(new, up_to, precision="highest"), 0).T
        later = (1 - up_to[:, :-1]) * (delay[:, None] <= reached)
        since = jnp.matmul(jnp.maximum(new, 0), later, precision="highest").T
        age = jnp.where(known, delay[None], -1).max(1)
        return counts[-1], age, counts[:-1], since, known[:, ages].T & known[None, :, reached]

    return Totals(*jax.lax.map(totals, jnp.arange(periods)))


def by_report_date(reports: Reports) -> Float[Array, "time location category delay"]:
    """What came on each date at each delay, with NaN for periods before the first."""
    delay = np.arange(reports.shape[3])

    def diagonal(date: Array) -> Array:
        cells = reports[:, :, jnp.maximum(date - delay, 0), delay]
        return jnp.where((date >= delay)[None, None], cells, jnp.nan)

    return jax.lax.map(diagonal, jnp.arange(reports.shape[2]))
