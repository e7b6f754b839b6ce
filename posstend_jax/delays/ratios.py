"""Development ratios: the new reports at a delay, over the count before it.

Arrays here have the series first, so that sums over a group run along whole rows.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from posstend_jax.delays.config import Config
from posstend_jax.xla.fusion import sum_rows

Sums = Float[Array, "location category day delay"]  # By the report's day, for delays from 1.


def _total(values: Array, axis: int) -> Array:
    if axis == 0:
        return jnp.tensordot(jnp.ones(len(values), values.dtype), values, 1, precision="highest")[
            None
        ]
    return jnp.expand_dims(sum_rows(jnp.moveaxis(values, axis, 0)), axis)


def _factor(observed: Array, expected: Array, prior: float) -> Array:
    """Observed over expected, shrunk to 1: for all days together, times the same for each day."""
    factor = (_total(observed, 2) + prior) / (_total(expected, 2) + prior)
    if observed.shape[2] == 1:
        return factor
    return factor * (observed + prior) / (factor * expected + prior)


def _factors(observed: Array, expected: Array, prior: float) -> Array:
    """The product of factors for the category, the location and the series, fitted in turn."""
    locations, categories = observed.shape[:2]
    axes = [0] * (categories > 1) + [1] * (locations > 1) + [2] * (min(locations, categories) > 1)
    product = jnp.ones((1, 1, 1, 1), observed.dtype)
    for axis in axes:
        product *= _factor(_total(observed, axis), _total(product * expected, axis), prior)
    return product


def development_ratios(new: Sums, before: Sums, config: Config) -> Sums:
    """Ratios from weighted sums of the new reports and of the counts before them.

    The table's ratio at each delay is multiplied by a factor for the day. Factors for the category,
    the location, their days and the series follow, first in bands of delays (1, 2 to 3, 4 to 7 and
    so on) and then at each delay.
    """
    days, delays = new.shape[2:]
    all_new, all_before = (_total(_total(each, 0), 1) for each in (new, before))
    ratios = (_total(all_new, 2) + 0.1 / delays) / (_total(all_before, 2) + 1)
    if days > 1:
        prior = config.prior_reports / 4
        ratios = ratios * (all_new + prior) / (ratios * all_before + prior)
    locations, categories = new.shape[:2]
    if locations == categories == 1:
        return jnp.broadcast_to(ratios, new.shape)

    # After a group's closed days the count before is near 0, and the ratio has no bound. That says
    # nothing of its other days and delays, so the excess is held back and gets a factor of its own.
    capped, excesses = new, []
    for axis in [0] * (categories > 1) + [1] * (locations > 1):
        observed = _total(capped, axis)
        excess = jnp.maximum(
            observed - config.largest_factor * ratios * _total(before, axis) - 1, 0
        )
        capped = capped * (1 - excess / jnp.maximum(observed, 1))
        excesses.append((axis, excess))

    band = np.log2(np.arange(1, delays + 1)).astype(int)
    member = jnp.asarray(band[:, None] == np.unique(band), new.dtype)
    banded = (jnp.tensordot(x, member, 1, precision="highest") for x in (capped, ratios * before))
    factors = _factors(next(banded), next(banded), config.prior_reports)
    ratios = ratios * jnp.tensordot(factors, member.T, 1, precision="highest")
    ratios = ratios * _factors(capped, ratios * before, config.prior_reports_at_delay)
    for axis, excess in excesses:
        ratios = ratios * (1 + excess / (_total(ratios * before, axis) + config.prior_reports / 4))
    return ratios


def sum_after(
    steps: Sums, period: Int[Array, " row"], age: Int[Array, " row"]
) -> Float[Array, "row series"]:
    """For each period and age, the sum of `steps` over the later delays, each on its own day."""
    days, delays = steps.shape[2:]
    day, delay = jnp.arange(days)[None, :, None], jnp.arange(1, delays + 1)[None, None]
    later = (delay > age[:, None, None]) & ((period[:, None, None] + delay) % days == day)
    later = later.reshape(len(age), -1).astype(steps.dtype)
    return jnp.matmul(steps.reshape(-1, days * delays), later.T, precision="highest").T
