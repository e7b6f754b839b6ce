"""Every tuning constant of the adaptive method, with its reason. See docs/method.md."""

from typing import NamedTuple

# Outbreaks ---------------------------------------------------------------------------------------

# An outbreak's excess, in standard deviations: from what shows only over many periods, to what
# shows at once. It is the default of `lambdas`.
SIZES = (1.0, 2.0, 3.0, 4.0)
# The chance that an outbreak goes on, so that it lasts about 7 periods.
STAY = 0.85
# Odds above this are carried by their logarithm, so that a few calm periods end any outbreak.
MOST_ODDS = 30.0

# Learning ----------------------------------------------------------------------------------------


class Guard(NamedTuple):
    """The outbreaks that are kept out of what is learned."""

    sizes: tuple[float, ...]
    onset: float
    caution: float


# Their `sizes` in standard deviations, and the odds of an `onset` in a period. With higher odds,
# chance runs freeze drifting levels, which then raise false alarms. With lower, a level follows an
# epidemic up. What series learn together can spare a doubtful count, and so takes the odds to be
# `caution` times higher.
GUARD = Guard(sizes=(2.0, 4.0), onset=0.00015, caution=300.0)
# Periods that an error waits before it teaches the noise: enough to see an epidemic grow.
HINDSIGHT = 3
# What is left of the past after each period. It halves in about 140.
MEMORY = 0.995
# Periods after which a lasting move is the new level: one in the direction that is watched, which
# must outlast an epidemic, and one against it.
NEW_LEVEL_AFTER = (24.0, 8.0)
# A run of zeros less likely than exp(-GAP), or 1 in 1,000, is a gap in reporting.
GAP = 7.0
# Standard deviations beyond which an error is an outlier, and teaches no more for being larger.
BOUND = 3.5
# Standard errors beyond which a difference is taken to be real.
CLEAR = 2.5

# Background --------------------------------------------------------------------------------------

# Variances before any count: of a log level, its slope a period, and a wave of its season. The
# slope's is small because a free slope would hide a short baseline's drift.
VAGUE = (1.0, 1e-6, 0.1)
# A series' own season has this many harmonics, which is all that a week has, once the baseline
# holds this many cycles.
SEASON = (3, 1.5)
# The steps of the shared effect that are tried, from none to a factor of e each period.
WALKS = (0.0, 0.03, 0.1, 0.3, 1.0)

# Noise -------------------------------------------------------------------------------------------

# How many errors' worth a series takes at least from its category, and a category's drift
# from the table's.
BORROWED = 10.0


class Dispersion(NamedTuple):
    """What is assumed of a variance `(1 + linear) * mean + quadratic * mean^2`."""

    linear: float
    quadratic: float
    weight: float


# Before any error. The weight holds the quadratic term, which rare counts barely show and which
# would hide their epidemics.
FIRST_DISPERSION = Dispersion(linear=0.5, quadratic=0.02, weight=30.0)
# At most. Clumps of hundreds, learned at large counts, mean nothing once counts have collapsed.
MOST_DISPERSION = (10.0, 3.0)
# A level's step each period: the size that the test for drift is tuned to, and a large one.
DRIFT = (0.03, 0.1)


class Tail(NamedTuple):
    """Limits on the heavy tail of swings in the rate."""

    heaviest: float
    periods: float
    least_share: float


# At most Student's t with 2.5 degrees of freedom, and only after 40 periods, since fewer cannot
# tell swings from outbreaks. A score always keeps a quarter, so that no tenfold spike is noise.
TAIL = Tail(heaviest=0.4, periods=40.0, least_share=0.25)

# Chart -------------------------------------------------------------------------------------------

# The odds that any explanation starts in a period, shared by the families. The limit is simulated,
# so this sets only how much less an outbreak needs to alarm again than it did at first.
CHART_ONSET = 0.6
# Rate ratio, and share of the series, of the outbreaks that are too thin to see in any one.
SCATTERED = ((1.15, 0.2), (1.3, 0.08), (2.0, 0.02))


class Clusters(NamedTuple):
    """The geographic clusters that are looked for."""

    zones: tuple[int, ...]
    size: float
    large: int
    ring: int
    share: float
    ratio: float
    most_score: float
    weight: float
    stay: float
    rarity: float


# Zones of these many nearest locations, each about half as large again as the last, rise by `size`
# standard deviations. A `large` one may also rise as a `ring`, less the zone that many steps
# smaller, or in a `share` of its members by a rate `ratio`. No member counts for more than
# `most_score`. Whoever gives a map expects clusters, so they take `weight` times another family's
# onset. They `stay` less long, or slow ones would use up the false alarms. One location holds only
# part of their odds, which adds `rarity` to `RARITY`.
CLUSTERS = Clusters(
    zones=(1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64),
    size=3.5,
    large=8,
    ring=3,
    share=0.3,
    ratio=2.5,
    most_score=5.0,
    weight=20.0,
    stay=0.45,
    rarity=0.7,
)
# A shared effect whose gain is below this is steady, so its category's total is evidence. At twice
# this the total is set aside, since a walk's forecasts lag.
STEADY = 0.12
# Gives the statistic a standard deviation near 1 in control, which is the unit of `drift`.
SCALE = 1.5
# log10 of how much rarer large odds are in control than Markov's inequality allows. It makes
# `evidence` -log10 of a p-value.
RARITY = 0.5
