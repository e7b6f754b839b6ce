"""The latest part of a reporting triangle, laid out by period and by report date."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int


class Triangle(NamedTuple):
    """Reports with the series last. Unknown cells hold 0."""

    new: Float[Array, "time delay series"]
    running: Float[Array, "time delay series"]  # The count up to each delay; never negative.
    known: Bool[Array, "time delay series"]
    age: Int[Array, "time series"]  # The last known delay, or -1.


def lay_out(reports: Float[Array, "location category time delay"]) -> Triangle:
    cells = jnp.moveaxis(reports.reshape(-1, *reports.shape[2:]), 0, -1)
    known = ~jnp.isnan(cells)
    new = jnp.where(known, cells, 0)
    delay = jnp.arange(cells.shape[1])[None, :, None]
    return Triangle(new, jnp.maximum(new.cumsum(1), 0), known, jnp.where(known, delay, -1).max(1))


def by_report_date(cells: Array) -> Array:
    """(period, delay, series) as (report date, delay, series), with 0 before the first period."""
    date, delay = np.ogrid[: cells.shape[0], : cells.shape[1]]
    moved = cells[np.maximum(date - delay, 0), delay]
    return jnp.where((date >= delay)[..., None], moved, jnp.zeros((), cells.dtype))
