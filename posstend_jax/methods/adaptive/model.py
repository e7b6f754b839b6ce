"""The method's one step, and its passes over a baseline. Every use of the method runs these."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from posstend_jax.methods.adaptive.alternatives import mixture
from posstend_jax.methods.adaptive.alternatives.mixture import Evidence, Excess, Mixture
from posstend_jax.methods.adaptive.background import baseline, filter, former, shared, weights
from posstend_jax.methods.adaptive.background.counts import Observation
from posstend_jax.methods.adaptive.background.filter import Filter, Judged
from posstend_jax.methods.adaptive.background.levels import Cells, Rows, total
from posstend_jax.methods.adaptive.background.weights import Message
from posstend_jax.methods.adaptive.config import Config

Totals = Float[Array, "*time category 1"]
_FAR = 9.0  # the ends of the normal interval of a count that is not judged


class Model(NamedTuple):
    """All that the method carries between periods. Its size is fixed."""

    filter: Filter
    mixture: Mixture


class Output(NamedTuple):
    """All that the method says of one period. Most fields are those of an `Assessment`."""

    statistic: Float[Array, " *time"]
    expected: Rows
    sd: Rows
    score: Rows
    lower: Rows  # the normal quantile of P(Y < y)
    upper: Rows  # and of P(Y <= y)
    evidence: Rows
    since: Int[Array, "*time category location"]
    effect: Rows
    cluster: Rows | None
    scattered: Float[Array, " *time"]
    gap: Bool[Array, "*time category location"]
    coefficients: Float[Array, "*time coefficient category location"]
    regressors: Float[Array, "*time term"]
    shortfall: Totals
    noise_index: Rows  # 0 where a count has no information
    kalman_gain: Totals
    message: Message


def begin(config: Config, cases: Cells, exposure: Cells, periods: Array | float) -> Model:
    """Before the first pass over a baseline with these totals and this many periods."""
    filtered = baseline.begin(config, cases, exposure, periods)
    return Model(filtered, mixture.begin(config, cases.shape))


def step(
    config: Config,
    state: Model,
    data: Observation,
    message: Message | None = None,
    in_baseline: bool | None = False,
) -> tuple[Model, Output]:
    """Judge one period, then estimate from it. In the baseline, `message` is the last pass's.

    With None for `in_baseline`, the state's clock tells, at the cost of a larger program.
    """
    before, one = state.filter, jnp.ones_like(data.cases)
    message = message or Message(one, one)
    judged = filter.judge(config, before, data, message)
    z, usable = judged.residual, judged.seen.usable
    scores = z.score * filter.guarded(config, before), z.information, usable
    regime, weight = weights.update(
        config, before.regime, *scores, message, before.clock.passes == 1
    )
    excess = _excess(config, judged)
    mixed, evidence = _weigh(config, state, excess, usable, in_baseline)
    known = before.clock.left > 0 if in_baseline is None else in_baseline
    after = filter.update(config, before, judged, regime, weight, evidence.unclustered, known)
    return Model(after, mixed), _output(config, before, data, judged, excess, evidence, weight)


def _excess(config: Config, judged: Judged) -> Excess:
    law, z = judged.predictive, judged.residual
    precision = total(judged.seen.usable * law.mean / law.dispersion_index)
    relative = judged.prior.shared.variance * precision
    ratio, snr = z.cases / (law.mean + 1e-9), law.mean / (law.sd + 1e-9)
    # A gap says nothing of a rise. To those who watch for falls, it is one.
    reported = 1 - judged.seen.reporting.silent * (config.signs.min() > 0)
    score = z.score * former.share_beyond(judged.prior.to_former, z.cases, law.mean)
    return Excess(ratio, reported * score, reported * z.information, snr, relative / (1 + relative))


def _weigh(
    config: Config, state: Model, excess: Excess, usable: Cells, in_baseline: bool | None
) -> tuple[Mixture, Evidence]:
    """The alternatives, which sit out the first two passes over the baseline."""
    clock = state.filter.clock
    known = clock.left > 0 if in_baseline is None else in_baseline

    @jax.jit
    def weigh(mixed: Mixture) -> tuple[Mixture, Evidence]:
        mixed, evidence = mixture.update(config, mixed, excess, usable, known)
        # No evidence reaches from the baseline into the monitored periods.
        return mixture.reset(mixed, clock.left == 1), evidence

    def wait(mixed: Mixture) -> tuple[Mixture, Evidence]:
        nothing = jax.tree.map(jnp.zeros_like, weigh.eval_shape(mixed)[1])
        return mixed, nothing._replace(unclustered=jnp.ones_like(usable))

    if in_baseline is False:
        return weigh(state.mixture)
    if in_baseline and config.nearest is None:  # Only clusters estimate from the baseline.
        return wait(state.mixture)
    return jax.lax.cond(clock.passes == filter.PASSES, weigh, wait, state.mixture)


def _output(
    config: Config,
    state: Filter,
    data: Observation,
    judged: Judged,
    excess: Excess,
    evidence: Evidence,
    weight: weights.Weights,
) -> Output:
    prior, seen, *_, law, z = judged
    blank = jnp.where(jnp.isnan(data.cases) & ~seen.censored, jnp.nan, jnp.zeros_like(law.mean))
    present, reported = data.population > 0, seen.judged * ~data.excluded
    informative = z.information > 0
    # The decomposition's closed form: the fitted mean is the background, clipped to the count.
    reach = config.lambdas.min() * law.sd
    low = jnp.where(config.signs[0] > 0, z.cases - reach, 0)
    fitted = law.mean.clip(low, jnp.where(config.signs[-1] < 0, z.cases + reach, jnp.inf))
    likely, index = seen.mean.clip(seen.low, seen.high), prior.dispersion_index(seen.mean)
    together = reported * (reported.shape[-1] > 1)
    own = jnp.concatenate([state.levels.mean, prior.to_former[None]])
    return Output(
        statistic=evidence.statistic,
        expected=law.mean * present,
        sd=law.sd * present,
        score=z.score + blank,
        lower=jnp.where(seen.judged > 0, z.interval.ends[0], -_FAR) + blank,
        upper=jnp.where(seen.judged > 0, z.interval.ends[1], _FAR) + blank,
        evidence=evidence.series,
        since=(state.clock.baseline - state.clock.left).astype(jnp.int32) + 1 - evidence.age,
        effect=informative * jnp.log(jnp.maximum(fitted, 1e-20) / law.mean),
        cluster=evidence.cluster,
        scattered=evidence.scattered,
        gap=(seen.reporting.gap > 0.5) & (data.cases == 0),
        coefficients=jnp.where(state.regime.periods_at_level[None] > 0, own, jnp.nan),
        regressors=prior.regressors,
        shortfall=shared.shortfall(prior.shared, likely, seen.mean, index, together),
        noise_index=informative * law.noise_index,
        kalman_gain=excess.kalman_gain,
        message=weight.message,
    )


def start_pass(config: Config, state: Model) -> Model:
    """Turn the filter round, unless it is yet to begin."""
    turn = partial(baseline.turn, config)
    filtered = jax.lax.cond(state.filter.clock.left > 0, lambda same: same, turn, state.filter)
    return Model(filtered, state.mixture)


def passes(
    run: Callable[[Any, Model, Observation, Message], tuple[Model, Message]],
    state: Model,
    data: Observation,
    unseen: Message,
    loop: Callable[..., Any] = jax.lax.fori_loop,
) -> Model:
    """Go forward, back and forward over a baseline, which has time first.

    `run(index, state, data, message)` makes one pass, and returns its own message.
    """

    def one(index: Any, carry: tuple[Model, Observation, Message]) -> Any:
        state, message = run(index, *carry)
        return state, *jax.tree.map(lambda rows: rows[::-1], (carry[1], message))

    return loop(0, filter.PASSES, one, (state, data, unseen))[0]


def learn(config: Config, data: Observation) -> Model:
    """The state after a baseline, as one JAX program."""

    def one(state: Model, row: tuple[Observation, Message]) -> tuple[Model, Message]:
        state, output = step(config, state, *row, in_baseline=True)
        return state, output.message

    def run(_: Any, state: Model, *rows: Any) -> tuple[Model, Message]:
        return jax.lax.scan(one, start_pass(config, state), rows)

    (cases, exposure), ones = data.usable(jnp), jnp.ones_like(data.cases)
    state = begin(config, cases.sum(0), exposure.sum(0), len(cases))
    return passes(run, state, data, Message(ones, ones))
