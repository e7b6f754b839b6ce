"""The adaptive method's configuration: its constants, and the user's choices as arrays."""

from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from posstend_jax.charts.cusum import Direction, signs_of
from posstend_jax.charts.parameters import is_traced
from posstend_jax.methods.geography import Geography, nearest
from posstend_jax.methods.season import find_season, longest_outbreak

# The default shifts of an outbreak, in standard deviations: from what shows only over many periods,
# to what shows at once.
LAMBDAS = (1.0, 2.0, 3.0, 4.0)
_LARGEST_LAMBDA = 8


@jax.tree_util.register_static
@dataclass(frozen=True)
class Constants:
    """Every tuning constant, with its reason. docs/method.md uses the same names."""

    # The chance that an outbreak goes on, so that it lasts about 7 periods.
    stay: float = 0.85
    # Odds above this are carried by their logarithm, so that a few usual periods end any outbreak.
    odds_cap: float = 30.0
    # The weight of the past after each period. It halves in about 140.
    discount: float = 0.995
    # In standard deviations: where errors are winsorised, and where a difference is taken as real.
    outlier: float = 3.5
    significant: float = 2.5

    # The shifts, and the prior odds a period, of the outbreaks that are kept out of the estimates.
    # With higher odds, chance runs freeze drifting levels, which then raise false alarms. With
    # lower, a level follows an epidemic up.
    weight_shifts: tuple[float, ...] = (2.0, 4.0)
    weight_onset: float = 0.00015
    # Pooled estimates can spare a doubtful count, so they take the odds to be this much higher.
    pooled_odds_factor: float = 300.0
    # Periods before an error enters the dispersion: enough to see an epidemic grow.
    lag: int = 3
    # Periods after which a lasting move is the new level. One in the watched direction must outlast
    # an epidemic.
    new_level_after: float = 24.0
    new_level_after_unwatched: float = 8.0
    # Periods for which a series remembers the level that it left: two years of weeks.
    former_level_for: float = 104.0
    # The prior chance that a gap in reporting begins, its weight in periods, and the chance that a
    # gap goes on. A count in a gap is 0.
    gap_onset: float = 0.001
    gap_onset_weight: float = 30.0
    gap_stay: float = 0.95
    # The chance that one begins if all of a place's other categories are in one.
    gap_joins: float = 0.5

    # Prior variances of a log level, its slope a period, and a wave of its season. The slope's is
    # small because a free slope would hide a short baseline's drift.
    level_variance: float = 1.0
    slope_variance: float = 1e-6
    wave_variance: float = 0.1
    # A series with no shared effect carries the whole season, so its waves vary this much more.
    lone_wave_factor: float = 10.0
    # A series' own season has as many harmonics as a week does, given enough cycles of baseline.
    harmonics: int = 3
    least_cycles: float = 1.5
    # The autocorrelation of a series' transient. What is slower is drift, or an outbreak.
    memory: float = 0.9
    # The standard deviations of the shared effect's step, from none to a factor of e each period.
    shared_steps: tuple[float, ...] = (0.0, 0.03, 0.1, 0.3, 1.0)

    # The shared effect's movement is its recent squared move, a running mean with this gain, plus
    # a multiple of the usual one: the first places to move do so before their category shows it.
    movement_gain: float = 0.4
    usual_movement_weight: float = 3.0
    most_move: float = 0.32
    # The spread is estimated from movement beyond this share of its mean, since a variance that is
    # there all the time is the transient's.
    steady_movement: float = 0.8
    # The variance that a unit of movement adds to a series is this many times what would leave the
    # scores uncorrelated, since a few places stray far more than most. The estimate is first shrunk
    # towards 0, and lowered by some standard errors, so that chance costs a quiet table no power.
    spread_margin: float = 4.0
    spread_errors: float = 0.4
    prior_spread_weight: float = 4.0
    most_spread: float = 0.6
    # The share of it that lasts. And the standard deviation of a place's part in a sudden jump.
    spread_to_level: float = 0.2
    jump_spread: float = 0.25

    # The least weight, in errors, of a series' prior from its category, and a category's from all.
    prior_errors: float = 10.0
    # A series counts as at most this many times as noisy as its category, in that category's terms.
    most_factor: float = 2.0
    # The prior of a variance `(1 + linear) * mean + quadratic * mean^2`. The weight holds down the
    # quadratic term, which rare counts barely show and which would hide their epidemics.
    prior_linear: float = 0.5
    prior_quadratic: float = 0.02
    prior_quadratic_weight: float = 30.0
    # Upper limits. Clumps of hundreds, seen at large counts, mean nothing once counts collapse.
    most_linear: float = 10.0
    most_quadratic: float = 3.0
    # Standard deviations of a level's step: the one that its estimate is tuned to, and a large one.
    typical_step: float = 0.03
    large_step: float = 0.1
    # A level that moved faster could follow a slow epidemic up.
    most_step: float = 0.03
    # The weights hold a drifting level back, so its step gets this many times the fitted variance.
    step_margin: float = 1.2
    # In the first passes, outliers count as noise where the mean is below this many times the
    # dispersion index: there they are clumps of rare cases.
    clumped_below: float = 4.0
    # The rate's tail is at most Student's t with 2.5 degrees of freedom, and only after 40 periods,
    # since fewer cannot tell a heavy tail from outbreaks.
    most_inverse_df: float = 0.4
    tail_periods: float = 40.0
    # Its prior is about a log-normal rate's tail. One outlier would otherwise decide a small table.
    prior_inverse_df: float = 0.08
    prior_tail_weight: float = 50.0
    # The heavy tail never shrinks a score below this share, so that no tenfold spike is noise.
    least_score_share: float = 0.15
    # Under a heavy tail a large error moves the level less: its log weight falls by this multiple
    # of what Student's t gives, so that the transient does not take up an outbreak's first period.
    tail_downweighting: float = 2.0

    # The prior odds that any alternative starts in a period. The limit is simulated, so this sets
    # only how much less an outbreak needs to alarm again than it did at first.
    chart_onset: float = 0.6
    # Gives the statistic a standard deviation near 1 in control, which is the unit of `drift`.
    scale: float = 1.5
    # log10 of how much rarer large odds are in control than Markov's inequality allows. It makes
    # `evidence` -log10 of a p-value. One location holds only part of a cluster's odds.
    evidence_offset: float = 0.5
    cluster_evidence_offset: float = 0.7

    # The rate ratios of outbreaks too thin to see in one series, and the share of series in each.
    scattered_ratios: tuple[float, ...] = (1.15, 1.3, 2.0)
    scattered_shares: tuple[float, ...] = (0.2, 0.08, 0.02)
    # Below this Kalman gain a shared effect is steady, so its category's total is evidence. At
    # twice this the total is conditioned on, since a random walk's forecasts lag.
    steady_gain: float = 0.12

    # The numbers of locations in zones, each about half as many again as the last.
    zone_sizes: tuple[int, ...] = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
    # The shift of a zone's total, in standard deviations.
    zone_shift: float = 3.5
    # From this size a zone may also rise as a ring, less the zone `ring_width` sizes smaller, or
    # in a subset: this share of its members, by this rate ratio.
    large_zone: int = 8
    ring_width: int = 3
    subset_share: float = 0.3
    subset_ratio: float = 2.5
    # No member's score counts for more, so that a spike in one location is no cluster.
    most_member_score: float = 5.0
    # Whoever gives a map expects clusters, so they take this many times another family's onset.
    cluster_onset_factor: float = 20.0
    # They last less long, or slow ones would use up the false alarms.
    cluster_stay: float = 0.45


def for_whole_map(c: Constants) -> Constants:
    """For totals over all locations.

    No shared effect carries their season, so one cycle must do. And one that swings by more than
    half of its mean is having epidemics, which are not to be learned as noise.
    """
    return replace(c, least_cycles=0.95, most_quadratic=0.25)


class Config(NamedTuple):
    """What stays fixed while the method runs."""

    lambdas: Float[Array, " lambdas"]
    signs: Float[Array, " side"]  # 1 looks for rises and -1 for falls
    frequencies: Float[Array, " harmonic"]  # of the season's waves; 0 for one that is left out
    suppressed_below: Float[Array, ""]  # 0 for no suppression
    learns: Float[Array, ""]  # 0 if the populations are the expected counts themselves, else 1
    new_level_after: Float[Array, ""]  # see `Constants`; less in a short season
    nearest: Int[Array, "location rank"] | None = None  # see `geography.nearest`
    constants: Constants = Constants()

    def with_season(
        self, frequency: Any, cases: Any, exposure: Any, xp: ModuleType
    ) -> tuple["Config", Any]:
        """With the waves of a season, and its frequency, which is found if None is given.

        The baseline's arrays have time first, and `xp` is their library.
        """
        periods, c = len(cases), self.constants
        if frequency is None:
            frequency = find_season(cases.reshape(periods, -1), exposure.reshape(periods, -1), xp)
            frequency = float(frequency) if xp is np else frequency
        enough = frequency * periods >= c.least_cycles
        waves = frequency * np.arange(1.0, c.harmonics + 1)
        waves = waves[:0] if enough is False else waves * (waves <= 0.5) * enough
        longest = xp.minimum(longest_outbreak(frequency, xp) - 1, c.new_level_after)
        waves, longest = (xp.asarray(each, self.lambdas.dtype) for each in (waves, longest))
        return self._replace(frequencies=waves, new_level_after=longest), frequency

    def with_map(self, geography: Geography | None, order: np.ndarray | None = None) -> "Config":
        """With zones of up to half of the locations. `order` breaks ties."""
        sizes = [n for n in self.constants.zone_sizes if geography and 2 * n <= geography.locations]
        return self._replace(
            nearest=nearest(geography, sizes[-1], order) if geography and sizes else None
        )


def make_config(
    lambdas: ArrayLike | None, direction: Direction, suppressed_below: int | None, dtype: DTypeLike
) -> Config:
    """Check the choices, as far as their values are known under tracing."""
    lambdas = LAMBDAS if lambdas is None else lambdas
    if not is_traced(lambdas):
        known = np.asarray(lambdas, dtype=float)
        in_range = (known >= 0) & (known <= _LARGEST_LAMBDA)
        if known.ndim != 1 or not known.size or not in_range.all():
            raise ValueError(
                "the adaptive method's lambdas are in standard deviations: give a list of numbers "
                f"from 0 to {_LARGEST_LAMBDA}, not {lambdas}"
            )
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    # Known values stay with NumPy, where converting them compiles nothing.
    values = (lambdas, signs_of(direction), (), suppressed_below or 0, 1, Constants.new_level_after)
    arrays: list[Any] = [(jnp if is_traced(each) else np).asarray(each, dtype) for each in values]
    return Config(*arrays)
