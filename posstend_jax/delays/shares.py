"""The delay model: the share of each period's final count that has been reported by now."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from posstend_jax.delays.config import DEFAULTS, Config
from posstend_jax.delays.errors import Backtest, error_variance, fit_weights
from posstend_jax.delays.groups import Groups
from posstend_jax.delays.outages import outage_lengths
from posstend_jax.delays.ratios import development_ratios, log_growth
from posstend_jax.delays.triangle import Triangle, by_report_date, lay_out


class Shares(NamedTuple):
    """The delay model's view of each period. Series are (location, category), flattened."""

    reported: Float[Array, "time series"]  # Reported so far.
    kept: Float[Array, "time series"]  # The part of `reported` that no correction will take back.
    arrived: Float[Array, "time series"]  # The part of the final count that is in; 0 to 1.
    variance: Float[Array, "time series"]  # Of the log odds of `arrived`, in a usual period.
    correlation: Float[Array, "2 series"]  # Of its errors, within a category and a location.
    outage: Int[Array, " series"]  # The report dates for which an outage has lasted until now.

    def latest(self, periods: int) -> "Shares":
        return Shares(*(each[-periods:] for each in self[:4]), *self[4:])  # type: ignore

    @property
    def share(self) -> Float[Array, "time series"]:
        """The expected count so far over the final one. Corrections can take it above 1."""
        return self.arrived / self.kept

    def share_sd(self, config: Config = DEFAULTS) -> Float[Array, "time series"]:
        """The root mean square error of `share`, without the binomial noise of the cases."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(7)
        nodes = np.concatenate([nodes, nodes * config.disturbed_variance**0.5])
        weights = np.outer([1 - config.disturbed, config.disturbed], weights / weights.sum())
        nodes, weights = (
            jnp.asarray(x.reshape(-1, 1, 1), self.reported.dtype) for x in (nodes, weights)
        )
        arrived = self.arrived[None]
        tilt = arrived * jnp.expm1(nodes * jnp.sqrt(self.variance)[None])
        error = (1 - arrived) * tilt / (1 + tilt)
        return jnp.sqrt((weights * error**2).sum(0)) / self.kept


def _tested_ages(longest: int) -> np.ndarray:
    """The ages at which past forecasts are scored. Results are interpolated between them."""
    ages = np.unique(np.r_[0:4, np.round(3 * 2 ** np.arange(1, 12)), longest - 1]).astype(int)
    return ages[ages < longest]


def _weighted_sums(cells: Array, decay: Array, cycle: int) -> Array:
    """(date, delay, series) summed with exponential weights, as (fit, day, delay, series)."""
    date = np.arange(len(cells))
    on_day = jnp.asarray(date % cycle == np.arange(cycle)[:, None], cells.dtype)
    weights = decay[:, None, None] ** jnp.asarray(date[::-1], cells.dtype)[None, None]
    return jnp.einsum("fct,tds->fcds", weights * on_day[None], cells, precision="highest")


def _replay(
    triangle: Triangle,
    added: Array,
    before: Array,
    outage: Array,
    groups: Groups,
    cycle: int,
    config: Config,
) -> tuple[Array, Backtest]:
    """Fit the ratios as of each recent report date. Returns today's log growth, and the record."""
    periods, longest = added.shape[:2]
    ages = _tested_ages(longest)
    dates = np.arange(periods - max(26, min(6 * cycle, 42)) - 1, periods)
    decay = 0.5 ** (1 / (cycle * jnp.asarray(config.half_lives, added.dtype)))
    rows = dates[:, None] - ages[None]
    reached = np.minimum(periods - 1 - rows, longest)

    def step(state: tuple, today: tuple) -> tuple[tuple, tuple[Array, Array, Array]]:
        day, reports, row_days, ends = today
        on_day = (jnp.arange(cycle) == day)[None, :, None, None]
        sums = tuple(
            decay[:, None, None, None] * old + on_day * new[None, None]
            for old, new in zip(state[0], reports, strict=True)
        )
        growth = log_growth(jnp.log1p(development_ratios(*sums, groups=groups, config=config)))
        whole = growth[:, row_days, ages]
        return (sums, growth), (whole, whole - growth[:, row_days, ends], sums[1][-1].sum((0, 2)))

    sums = tuple(_weighted_sums(each[: dates[0]], decay, cycle) for each in (added, before))
    growth = jnp.zeros((len(decay), cycle, *triangle.new.shape[1:]), added.dtype)
    inputs = dates % cycle, (added[dates[0] :], before[dates[0] :]), rows % cycle, reached
    (_, growth), (whole, so_far, exposure) = jax.lax.scan(step, (sums, growth), inputs)

    gains = jnp.maximum(triangle.new[rows.min() :], 0).cumsum(1)
    arrived = gains[rows - rows.min(), reached] - gains[rows - rows.min(), ages[None]]
    fair = triangle.known[rows, ages[None]] & triangle.known[rows, reached]
    fair &= (outage[dates] == 0)[:, None] & (outage[rows + reached] == 0)
    fair &= (exposure[:, ages] > 0)[..., None]
    due = jnp.expm1(so_far[:, -1]) / jnp.maximum(jnp.expm1(whole[:, -1]), 1e-9)
    recency = 0.5 ** (jnp.asarray(periods - 1 - dates, due.dtype) / config.error_half_life)
    weight = fair * due * recency[:, None, None]
    count = triangle.running[rows, ages[None]]
    return growth, Backtest(count, arrived, jnp.moveaxis(so_far, 1, 0), weight)


@partial(jax.jit, static_argnames="cycle")
def reported_shares(
    reports: Float[Array, "location category time delay"], cycle: int, config: Config = DEFAULTS
) -> Shares:
    """Fit the delays of a triangle from `checks.latest_window`, which has NaN for unknown cells.

    `cycle` is 7 for days and 1 for none. A period's share comes from the development ratios of
    other periods, and no forecast of its count enters, so it holds in a surge too.
    """
    groups, triangle = Groups(*reports.shape[:2]), lay_out(reports)
    periods, longest = reports.shape[2], reports.shape[3] - 1
    outage = outage_lengths(by_report_date(jnp.abs(triangle.new)).sum(1), groups, cycle, config)

    # A cell after an unknown one may hold several delays' reports, and so may an outage's catch-up.
    usual = (outage == 0) & (jnp.pad(outage[:-1], ((1, 0), (0, 0))) == 0)
    usable = by_report_date(triangle.known & jnp.roll(triangle.known, 1, 1)) & usual[:, None]
    new = (usable * by_report_date(triangle.new))[:, 1:]
    before = (usable * by_report_date(jnp.roll(triangle.running, 1, 1)))[:, 1:]
    removed = jnp.clip(-new, 0, before)

    growth, test = _replay(
        triangle, jnp.maximum(new, 0), before - removed, outage, groups, cycle, config
    )
    weights = fit_weights(test, config)
    ages = _tested_ages(longest)
    spread = np.array([np.interp(np.arange(longest + 1), ages, row) for row in np.eye(len(ages))])

    def at_every_age(values: Array) -> Array:
        return jnp.einsum("ka,ks->as", jnp.asarray(spread, new.dtype), values, precision="highest")

    growth = (at_every_age(weights.T).T[:, None, :, None] * growth).sum(0)
    variance, batching, correlation = error_variance(test, weights, groups, config)
    variance, batching = at_every_age(variance), at_every_age(batching)
    slow = 0.5 ** (1 / (cycle * jnp.asarray(config.half_lives[-1:], new.dtype)))
    sums = (_weighted_sums(each, slow, 1) for each in (removed, before))
    removal = jnp.minimum(development_ratios(*sums, groups=groups, config=config), 0.9)
    log_kept = log_growth(jnp.log1p(-removal))[0, 0]

    # In an outage a period stays at the age that it had when the last report came.
    period, series = np.ogrid[:periods, : reports.shape[0] * reports.shape[1]]
    last_heard = (periods - 1 - outage[-1])[None] - period
    age = jnp.where(outage[-1:] > 0, jnp.minimum(triangle.age, last_heard), triangle.age)
    index = jnp.maximum(age, 0)
    arrived = jnp.where(age < 0, 0, jnp.exp(-growth[period % cycle, index, series]))
    count = triangle.running[:, -1]
    latest = slice(-longest - 4 * cycle, None)
    size = (count[latest].sum(0) + 1) / (arrived[latest].sum(0) + 0.1)
    cases = jnp.maximum(size[None] * arrived, count) * (1 - arrived)
    variance = variance[index, series] + batching[index, series] / (cases + 1)
    return Shares(
        count, jnp.exp(log_kept[index, series]), arrived, variance, correlation, outage[-1]
    )
