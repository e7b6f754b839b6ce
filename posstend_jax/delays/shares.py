"""The delay model: the share of each period's final count that has been reported by now."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from posstend_jax.delays.config import DEFAULTS, Config
from posstend_jax.delays.developments import History, developments
from posstend_jax.delays.errors import (
    Backtest,
    Errors,
    ErrorVariance,
    fit_weights,
    series_variance,
    total_variance,
)
from posstend_jax.delays.groups import Groups
from posstend_jax.delays.outages import outage_lengths
from posstend_jax.delays.ratios import development_ratios, sum_after
from posstend_jax.delays.triangle import Totals, by_report_date, period_totals
from posstend_jax.xla.fusion import sum_rows


class Shares(NamedTuple):
    """The delay model's view of each period. Series are (location, category), flattened."""

    reported: Float[Array, "time series"]
    kept: Float[Array, "time series"]  # The part of `reported` that no correction will take back.
    kept_variance: Float[Array, "time series"]  # Of its logarithm.
    arrived: Float[Array, "time series"]  # The part of the final count that is in; 0 to 1.
    variance: Float[Array, "time series"]  # Of the log odds of `arrived`, in a usual period.
    total_variance: Float[Array, "time series"]  # The same for the total of the series' category.
    correlation: Float[Array, "2 series"]  # Of series' errors, within a category and a location.
    outage: Int[Array, " series"]  # The report dates for which an outage has lasted until now.
    usual: Float[Array, " age"]  # `arrived` for the whole table, in the long run.
    autocorrelation: Float[Array, ""]  # Of the totals' errors, between the latest periods.

    def latest(self, periods: int) -> "Shares":
        return Shares(*(each[-periods:] for each in self[:6]), *self[6:])  # type: ignore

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
        variance = (weights * error**2).sum(0) + self.arrived**2 * self.kept_variance
        return jnp.sqrt(variance) / self.kept


def _tested_ages(longest: int) -> np.ndarray:
    """The ages at which past forecasts are scored. Results are interpolated between them."""
    ages = np.unique(np.r_[0:4, np.round(3 * 2 ** np.arange(1, 12)), longest - 1]).astype(int)
    return ages[ages < longest]


def _interpolated(values: Array, longest: int) -> Array:
    """From the tested ages, on the first axis, to every age."""
    ages = _tested_ages(longest)
    weights = [np.interp(np.arange(longest + 1), ages, row) for row in np.eye(len(ages))]
    return jnp.matmul(jnp.asarray(np.transpose(weights), values.dtype), values, precision="highest")


def _at_every_age(steps: Array) -> Float[Array, "day age series"]:
    """`sum_after` for a period on each day of the cycle, at each age."""
    day, age = np.indices((steps.shape[2], steps.shape[3] + 1))
    sums = sum_after(steps, jnp.asarray(day.ravel()), jnp.asarray(age.ravel()))
    return sums.reshape(*day.shape, -1)


def _replay(
    totals: Totals,
    added: Array,
    before: Array,
    outage: Array,
    one_off: Array,
    cycle: int,
    config: Config,
) -> tuple[Float[Array, "fit day age series"], Backtest]:
    """Fit the ratios as of each recent report date. Returns today's log growth, and the record."""
    periods, longest = len(added), added.shape[-1]
    ages = _tested_ages(longest)
    dates = np.arange(periods - max(26, min(6 * cycle, 42)) - 1, periods)
    rows = dates[:, None] - ages[None]
    reached = np.minimum(periods - 1 - rows, longest)

    # Nothing is forgotten while nothing can be learned.
    paused = ((outage > 0) | one_off).reshape(*added.shape[:3], 1, 1)

    def replay(decay: Array) -> tuple[Array, Array]:
        def add(date: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
            on_day = (jnp.arange(cycle) == date % cycle)[None, None, :, None]
            pairs = zip(sums, (added, before), strict=True)
            fading = jnp.where(paused[date], 1, decay)
            return tuple(fading * old + on_day * cells[date][:, :, None] for old, cells in pairs)

        def step(state: tuple, today: tuple) -> tuple[tuple, Array]:
            date, row, end = today
            new, old = add(date, state[:2])
            steps = jnp.log1p(development_ratios(new, old, config))
            return (new, old, steps), sum_after(steps, jnp.tile(row, 2), jnp.append(ages, end))

        zero = jnp.zeros((*added.shape[1:3], cycle, longest), added.dtype)
        sums = jax.lax.fori_loop(0, int(dates[0]), add, (zero, zero))
        state, forecasts = jax.lax.scan(step, (*sums, zero), (dates, rows, reached))
        return _at_every_age(state[2]), forecasts

    decays = 0.5 ** (1 / (cycle * jnp.asarray(config.half_lives, added.dtype)))
    growth, forecasts = jax.lax.map(replay, decays)
    whole, to_come = jnp.split(forecasts, 2, 2)
    so_far, exposure = whole - to_come, before.sum((1, 2)).cumsum(0)[dates]

    cell = rows, np.arange(len(ages))[None]
    fair = totals.known[cell]
    fair &= (outage[dates] == 0)[:, None] & (outage[rows + reached] == 0)
    one_offs = one_off.cumsum(0)
    fair &= one_offs[rows + reached] == one_offs[rows - 1]
    fair &= (exposure[:, ages] > 0)[..., None]
    due = jnp.expm1(jnp.maximum(so_far[-1], 0)) / jnp.maximum(jnp.expm1(whole[-1]), 1e-9)
    recency = 0.5 ** (jnp.asarray(periods - 1 - dates, due.dtype) / config.error_half_life)
    weight = fair * due * recency[:, None, None]
    return growth, Backtest(totals.by_age[cell], totals.since[cell], jnp.maximum(so_far, 0), weight)


def _corrections(history: History, config: Config) -> tuple[Array, Array]:
    """The log of the part of a count that will be kept, and its variance, as (age, series).

    Corrections are negative binomial at each delay, with one size for a category, from moments.
    """
    removed, before, pairs, squared = (each[:, :, None] for each in history[1:])
    removal = jnp.minimum(development_ratios(removed, before, config), 0.9)
    got, due = (each.sum((0, 2, 3), keepdims=True) for each in (pairs, removal**2 * squared))
    dispersion = jnp.maximum((got + 2) / (due + 1) - 1, 0.01)
    return _at_every_age(jnp.log1p(-removal))[0], _at_every_age(dispersion * removal**2)[0]


@partial(jax.jit, static_argnames="cycle")
def reported_shares(
    reports: Float[Array, "location category time delay"], cycle: int, config: Config = DEFAULTS
) -> Shares:
    """Fit the delays of a triangle from `checks.latest_window`, which has NaN for unknown cells.

    `cycle` is 7 for days and 1 for none. The shares come from development ratios alone. No
    forecast of the counts enters, so they do not lag in a surge.
    """
    groups, periods, longest = Groups(*reports.shape[:2]), reports.shape[2], reports.shape[3] - 1
    totals, cells = period_totals(reports, _tested_ages(longest)), by_report_date(reports)
    sent = jax.lax.map(lambda date: jnp.nansum(jnp.abs(date), 2).ravel(), cells)
    outage = outage_lengths(sent, groups, cycle, config)
    # Neither an outage nor its catch-up shows the usual delays.
    usual = (outage == 0) & (jnp.pad(outage[:-1], ((1, 0), (0, 0))) == 0)
    slow = 0.5 ** (1 / (cycle * config.half_lives[-1]))
    added, before, one_off, history = developments(
        cells, usual.reshape(periods, *groups), slow, config
    )

    growth, test = _replay(totals, added, before, outage, one_off, cycle, config)
    weights = fit_weights(test, config)
    errors = Errors.of(test, weights)
    own, correlation = series_variance(errors, groups, config)
    whole, autocorrelation = total_variance(errors.by_category(groups), config)
    growth = sum_rows(_interpolated(weights.T, longest).T[:, None, :, None] * growth)
    log_kept, kept_variance = _corrections(history, config)

    # In an outage a period stays at the age that it had when the last report came.
    period, series = np.ogrid[:periods, : reports.shape[0] * reports.shape[1]]
    last_heard = (periods - 1 - outage[-1])[None] - period
    age = jnp.where(outage[-1:] > 0, jnp.minimum(totals.age, last_heard), totals.age)
    index = jnp.maximum(age, 0)
    arrived = jnp.where(age < 0, 0, jnp.exp(-growth[period % cycle, index, series]))
    count = totals.reported
    # Cases that come in batches add most to the variance where they are few.
    latest = slice(-longest - 4 * cycle, None)
    size = (count[latest].sum(0) + 1) / (arrived[latest].sum(0) + 0.1)
    cases = jnp.maximum(size[None] * arrived, count) * (1 - arrived)

    def variance(terms: ErrorVariance, column: np.ndarray, cases: Array) -> Array:
        steady, batching = (_interpolated(each, longest)[index, column] for each in terms)
        return steady + batching / (cases + 1)

    in_category = groups.category(jnp.nan_to_num(cases))
    variances = variance(own, series, cases), variance(whole, series % groups[1], in_category)
    kept = jnp.exp(log_kept[index, series]), kept_variance[index, series]
    steps = jnp.log1p(history.added.sum((0, 1)) / (history.before.sum((0, 1)) + 1))
    long_run = jnp.exp(jnp.pad(steps.cumsum(), (1, 0)) - steps.sum())
    rest = correlation, outage[-1], long_run, autocorrelation
    return Shares(count, *kept, arrived, *variances, *rest)
