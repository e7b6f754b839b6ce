"""Development ratios: the new reports at a delay, over the count before it."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from posstend_jax.delays.config import Config
from posstend_jax.delays.groups import Groups

Term = tuple[Callable[[Array], Array], bool]  # A sum over a group, and whether days differ.


def delay_bands(delays: int) -> np.ndarray:
    """The band of each delay from 1: 1, 2 to 3, 4 to 7, and so on."""
    return np.log2(np.arange(1, delays + 1)).astype(int)


def development_ratios(
    new: Float[Array, "fit day delay series"],
    before: Float[Array, "fit day delay series"],
    *,
    groups: Groups,
    config: Config,
) -> Float[Array, "fit day delay series"]:
    """Ratios from weighted sums of reports, by the report's day of the cycle and delay from 1.

    The table's ratio at each delay is multiplied by a factor for the day. Factors for the category,
    the location, their days and the series follow, first in bands of delays and then at each one.
    A factor is (observed + prior) / (expected + prior), so it stays near 1 without evidence.
    """
    days, delays = new.shape[1:3]
    all_new, all_before = new.sum(3, keepdims=True), before.sum(3, keepdims=True)
    pooled = (all_new.sum(1, keepdims=True) + 0.1 / delays) / (all_before.sum(1, keepdims=True) + 1)
    if days > 1:
        prior = config.prior_reports / 4
        pooled = pooled * (all_new + prior) / (pooled * all_before + prior)
    if new.shape[3] == 1:
        return pooled

    band = delay_bands(delays)
    member = jnp.asarray(band == np.unique(band)[:, None], new.dtype)
    observed, expected = (
        jnp.einsum("bd,fcds->fcbs", member, each, precision="highest")
        for each in (new, pooled * before)
    )
    terms = [(total, False) for total, size in groups.crossed() if size < new.shape[3]]
    terms += [(total, True) for total, _ in terms if days > 1]
    terms += [(groups.series, False)] * (min(groups) > 1)
    ratios = pooled * _factors(observed, expected, terms, config.prior_reports)[:, :, band]
    if delays < 3:
        return ratios
    return ratios * _factors(new, ratios * before, terms, config.prior_reports_at_delay)


def _factors(observed: Array, expected: Array, terms: list[Term], prior: float) -> Array:
    """The product of a shrunken factor for each term, fitted in turn."""
    factor = jnp.ones_like(observed)
    for total, by_day in terms:
        got, due = (
            total(each if by_day else each.sum(1, keepdims=True))
            for each in (observed, factor * expected)
        )
        factor = factor * (got + prior) / (due + prior)
    return factor


def log_growth(steps: Float[Array, "fit day delay series"]) -> Float[Array, "fit day age series"]:
    """Sums of `steps` over the delays after each age, by the day of the count's own period."""
    day, delay = np.ogrid[: steps.shape[1], : steps.shape[2]]
    along = steps[:, (day + delay + 1) % steps.shape[1], delay]
    later = jnp.asarray(np.arange(steps.shape[2] + 1)[:, None] <= delay, steps.dtype)
    return jnp.einsum("ad,fcds->fcas", later, along, precision="highest")
