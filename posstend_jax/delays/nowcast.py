"""`nowcast`: the count that each recent period will reach when its reports are in."""

from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from posstend_jax.delays.checks import checked_cycle, checked_levels, checked_reports, latest_window
from posstend_jax.delays.config import DEFAULTS, Config
from posstend_jax.delays.groups import Groups
from posstend_jax.delays.levels import forecast_levels
from posstend_jax.delays.outages import LONGEST_OUTAGE
from posstend_jax.delays.predictive import final_counts
from posstend_jax.delays.shares import reported_shares


@dataclass(frozen=True)
class Nowcast:
    """Final counts, as (location, *category, time). A period that is complete has its own count.

    Attributes:
        mean: The expected final count. NaN where the count is missing.
        quantiles: Its quantiles, along a first axis.
        levels: The probability of each of those.
        reported: The count so far.
        share: The part of the final count that is expected to be in by now. It comes from the
            delays alone. It is above 1 where corrections will outweigh the late reports.
        share_sd: The standard deviation of the true share about `share`. The chance variation in
            which cases come early is not part of it.
        outage: For each series, the report dates for which an outage has lasted; 0 for none.
        total_share_sd: `share_sd` for the total of each series' category, in which the errors that
            the locations do not have in common partly cancel.
        usual_share: The part of the whole table's cases that is usually in by each delay.
        share_autocorrelation: That of the errors of a total's share, between the latest 4 periods.
    """

    mean: np.ndarray
    quantiles: np.ndarray
    levels: np.ndarray
    reported: np.ndarray
    share: np.ndarray
    share_sd: np.ndarray
    outage: np.ndarray
    total_share_sd: np.ndarray = field(default_factory=lambda: np.zeros(()))
    usual_share: np.ndarray = field(default_factory=lambda: np.ones(1))
    share_autocorrelation: float = 0.0


@partial(jax.jit, static_argnames="cycle")
def nowcast_window(
    reports: Float[Array, "location category time delay"],
    levels: Float[Array, " quantile"],
    cycle: int,
    config: Config = DEFAULTS,
) -> tuple[Array, ...]:
    """The pure JAX part, on `checks.latest_window`, for the periods that may be incomplete.

    Returns the mean and the quantiles of the change still to come, the share and its two standard
    deviations, each ending in (time, series); then `outage` and a `Nowcast`'s last two fields.
    """
    shares = reported_shares(reports, cycle, config)
    config = config._replace(jump=config.jump / cycle)
    forecast = forecast_levels(shares, Groups(*reports.shape[:2]), cycle, config)
    rows = reports.shape[3] + LONGEST_OUTAGE
    shares, forecast = shares.latest(rows), jax.tree.map(lambda x: x[-rows:], forecast)
    mean, quantiles = final_counts(shares, forecast, levels, config)
    of_totals = shares._replace(variance=shares.total_variance)
    deviations = shares.share_sd(config), of_totals.share_sd(config)
    rest = shares.outage, shares.usual, shares.autocorrelation
    return mean, quantiles, shares.share, *deviations, *rest


def nowcast(
    reports: ArrayLike,
    season: int | None = None,
    quantiles: ArrayLike = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975),
) -> Nowcast:
    """Estimate each period's final count from the reports that have come so far.

    Args:
        reports: New reports as (location, *category, time, delay), such as `Table.reports`.
            `reports[..., t, d]` came d periods after period t. Corrections are negative, and what
            is not yet due, or not known, is NaN.
        season: The length of a cycle that reporting and counts follow: 7 for days.
        quantiles: The probabilities at which to give quantiles.

    >>> reports = np.tile([50.0, 30, 20], (1, 30, 1))
    >>> reports[0, -1, 1:] = reports[0, -2, 2:] = np.nan
    >>> result = nowcast(reports)
    >>> result.share[0, -3:].round(2).tolist(), result.mean[0, -3:].round(-1).tolist()
    ([1.0, 0.8, 0.5], [100.0, 100.0, 100.0])
    """
    cycle, levels = checked_cycle(season), checked_levels(quantiles)
    reports = checked_reports(reports)
    known = ~np.isnan(reports)
    missing = np.asarray(~known.any(-1))
    reported = np.where(missing, np.nan, reports.sum(-1, float, where=known))
    mean, share, share_sd = np.maximum(reported, 0), reported * 0 + 1, np.abs(reported * 0)
    found, outage = np.repeat(mean[None], len(levels), 0), np.zeros(mean.shape[:-1], int)
    total_sd, usual, lasting = share_sd.copy(), np.ones(1), 0.0
    if reports.shape[-1] > 1:
        window = jnp.asarray(latest_window(reports))
        *parts, outage, usual, lasting = nowcast_window(
            window, jnp.asarray(levels, window.dtype), cycle
        )
        outage, usual = np.asarray(outage, int).reshape(mean.shape[:-1]), np.asarray(usual, float)
        rows = min(len(parts[0]), mean.shape[-1])
        change, changes, *shares = (
            np.swapaxes(np.asarray(x, float), -1, -2)[..., -rows:].reshape(
                *x.shape[:-2], *outage.shape, rows
            )
            for x in parts
        )
        # A period with no known cell is forecast only if none of its series' later ones has any.
        gap = missing & ~np.logical_and.accumulate(missing[..., ::-1], -1)[..., ::-1]
        so_far = np.where(
            gap[..., -rows:] | np.isnan(change), np.nan, np.nan_to_num(mean[..., -rows:])
        )
        mean[..., -rows:], found[..., -rows:] = so_far + change, np.maximum(so_far + changes, 0)
        for array, latest in zip((share, share_sd, total_sd), shares, strict=True):
            array[..., -rows:] = latest + 0 * so_far
    return Nowcast(
        mean, found, levels, reported, share, share_sd, outage, total_sd, usual, float(lasting)
    )
