"""One period's data, and whether each count is exact, censored, missing, a first or in a gap."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from posstend_jax.charts.scores import zero_surprise
from posstend_jax.methods.adaptive.background.levels import Cells, Rows
from posstend_jax.methods.adaptive.background.noise import Noise
from posstend_jax.methods.adaptive.config import Config
from posstend_jax.methods.assessment import by_series

Mask = Bool[Array, "*time category location"]


class Observation(NamedTuple):
    """The data."""

    cases: Rows  # NaN if it is missing or suppressed
    population: Rows
    suppressed: Mask
    excluded: Mask
    exposure_variance: Rows | None = None  # of the log population, if it holds estimates
    shared_variance: Rows | None = None  # the part of that from an error common to the locations
    lasting_variance: Rows | None = None  # and the part that enters the transient

    @classmethod
    def of(cls, *arrays: Any) -> "Observation":
        """From arrays as (location, *category, time)."""
        return jax.tree.map(lambda each: by_series(each).T, cls(*arrays))

    def usable(self, xp: ModuleType) -> tuple[Any, Any]:
        """The cases and populations, with 0 where they are not estimated from."""
        held = ~xp.isnan(self.cases) & ~self.excluded & (self.population > 0)
        return xp.where(held, self.cases, 0), xp.where(held, self.population, 0)


class Reporting(NamedTuple):
    """Whether each series was reporting in the latest period."""

    gap: Cells  # the chance that its zeros are a gap; a missing count leaves that as it was
    silent: Cells  # the same, but 1 for a missing count


class Seen(NamedTuple):
    """The range that each count lies in, beside its mean given the past alone."""

    low: Cells
    high: Cells
    mean: Cells
    reporting: Reporting
    gap_terms: Float[Array, "2 category location"]  # the gaps that began, and those that could have
    backlog: Cells  # the chance that the last period was silent, so that this makes up for it
    start: Cells  # the shift that a first count gives its level
    first: Mask
    censored: Mask
    judged: Cells  # 1 where the count gets a score
    usable: Cells  # its weight in the estimates: 0 if it is excluded, or surely in a gap


def classify(
    config: Config,
    data: Observation,
    log_rate: Cells,
    log_variance: Cells,
    to_former: Cells,
    noise: Noise,
    last: Reporting,
    new: Mask,
) -> Seen:
    """Read the counts beside their forecast. A series is `new` until it has had a count."""
    c, below = config.constants, config.suppressed_below
    present, missing = data.population > 0, jnp.isnan(data.cases)
    count = jnp.where((data.cases < 0) | jnp.isinf(data.cases), jnp.nan, data.cases)
    log_mean = jnp.log(jnp.where(present, data.population, 1)) + log_rate
    mean = jnp.exp(jnp.clip(log_mean, -14, 30))

    # In a series far above the threshold, an empty cell is missing rather than suppressed.
    small = new | (jnp.sqrt(mean) < jnp.sqrt(below) + c.outlier / 2)
    censored = missing & data.suppressed & small & (below > 1)
    known = present & (~missing | censored)
    low = jnp.where(missing, censored, count)
    high = jnp.where(censored, below - 1, low)
    first, judged, opening = new & known & ~data.excluded, known & ~new, (low + high) / 2 + 0.5
    start = jnp.where(first, jnp.log(opening) - log_mean, 0)

    # A hidden Markov chain tells gaps from true zeros, which a former level may also explain.
    least = mean * jnp.exp(jnp.minimum(to_former, 0))
    dispersion = (noise.dispersion_index(least) - 1) / least + log_variance
    of_zero = jnp.exp(-jnp.minimum(zero_surprise(least, dispersion), 30))
    others = (last.gap.sum(0, keepdims=True) - last.gap) / max(len(last.gap) - 1, 1)
    onset = (1 - last.gap) * jnp.maximum(noise.gap_onset, c.gap_joins * (2 * others - 1))
    usable = judged & ~data.excluded
    prior = c.gap_stay * last.gap + onset
    ratio = (high == 0) / (prior + (1 - prior) * of_zero)
    # Where zeros are usual they say little of gaps, and would only hold the estimate where it is.
    terms = jnp.stack([onset * ratio, 1 - last.gap]) * (usable * (1 - of_zero) ** 2)[None]
    gap = jnp.where(usable, prior * ratio, last.gap)
    now = Reporting(gap, jnp.where(known, gap * (high == 0), 1))

    mean, judged = jnp.where(first, opening, mean), judged.astype(mean.dtype)
    flags = first, censored, judged, usable * (1 - gap)
    return Seen(low, high, mean, now, terms, last.silent, start, *flags)
