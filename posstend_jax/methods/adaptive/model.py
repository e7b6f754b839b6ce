"""The whole method, a period at a time: the background scores, and the explanations weigh."""

from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from posstend_jax.methods.adaptive.background import baseline, filter
from posstend_jax.methods.adaptive.background.filter import Filter, Observation, Scored
from posstend_jax.methods.adaptive.background.guard import Hindsight
from posstend_jax.methods.adaptive.background.levels import Cells
from posstend_jax.methods.adaptive.explanations import mixture
from posstend_jax.methods.adaptive.explanations.mixture import Excess, Mixture, Verdict
from posstend_jax.methods.adaptive.options import Settings


class Model(NamedTuple):
    """All that the method carries between periods. Its size is fixed."""

    filter: Filter
    mixture: Mixture


class Period(NamedTuple):
    """All that the method says of one period."""

    scored: Scored
    verdict: Verdict
    hindsight: Hindsight


_Pass = tuple[Model, Observation, Hindsight]  # with the periods in the order of the pass


def _unseen(like: Array) -> Hindsight:
    return Hindsight(jnp.ones_like(like), jnp.ones_like(like))


def begin(cases: Cells, exposure: Cells, periods: Array | float, settings: Settings) -> Model:
    """Before the first pass over a baseline with these totals and this many periods."""
    filtered = baseline.begin(cases, exposure, periods, settings)
    return Model(filtered, mixture.begin(cases.shape, settings))


def learned_from(data: Observation, xp: ModuleType) -> tuple[Any, Any]:
    """The counts and populations, with 0 where there is nothing to learn. `xp` is their library."""
    held = ~xp.isnan(data.cases) & ~data.excluded & (data.population > 0)
    return xp.where(held, data.cases, 0), xp.where(held, data.population, 0)


def turn(state: Model, settings: Settings) -> Model:
    """Between two passes."""
    return Model(baseline.turn(state.filter, settings), state.mixture)


def advance(
    state: Model,
    data: Observation,
    hindsight: Hindsight | None,
    settings: Settings,
    in_baseline: bool | None = None,
) -> tuple[Model, Period]:
    """Judge one period, then learn from it. `hindsight` is the last pass's, in the baseline.

    A caller that knows `in_baseline` gets a smaller program, whose baseline may give no verdicts.
    """
    if hindsight is None:
        hindsight = _unseen(data.cases)
    clock, hindsight = state.filter.clock, baseline.hindsight_for(state.filter, hindsight)
    scored, lesson = filter.score(state.filter, data, hindsight, settings)
    ratio, size = scored.cases / (scored.expected + 1e-9), scored.expected / (scored.sd + 1e-9)
    excess = Excess(ratio, scored.score, scored.information, size, scored.freedom)

    learning = clock.left > 0 if in_baseline is None else in_baseline

    @jax.jit
    def weigh(state: Mixture) -> tuple[Mixture, Verdict]:
        state, verdict = mixture.advance(state, excess, settings, lesson.counts.usable, learning)
        # No evidence reaches from the baseline into the monitored periods.
        return mixture.forget(state, clock.left == 1), verdict

    def wait(state: Mixture) -> tuple[Mixture, Verdict]:
        return state, jax.tree.map(jnp.zeros_like, weigh.eval_shape(state)[1])

    if in_baseline is False:
        mixed, verdict = weigh(state.mixture)
    elif in_baseline and state.mixture.clusters is None:  # Only clusters learn from the baseline.
        mixed, verdict = wait(state.mixture)
    else:
        mixed, verdict = jax.lax.cond(clock.passes == filter.PASSES, weigh, wait, state.mixture)
    calm = jnp.ones_like(ratio) if verdict.clustered is None else 1 - verdict.clustered
    filtered = filter.learn(state.filter, scored, lesson, calm, learning, settings)
    return Model(filtered, mixed), Period(scored, verdict, lesson.weights.hindsight)


def learn(data: Observation, settings: Settings) -> Model:
    """The three passes over a baseline, which has time first."""

    def one(state: Model, row: tuple[Observation, Hindsight]) -> tuple[Model, Hindsight]:
        state, period = advance(state, *row, settings, in_baseline=True)
        return state, period.hindsight

    def sweep(carry: _Pass, turning: Array) -> tuple[_Pass, None]:
        state, rows, seen = carry
        state = jax.lax.cond(turning, turn, lambda state, _: state, state, settings)
        state, seen = jax.lax.scan(one, state, (rows, seen))
        return (state, *jax.tree.map(lambda array: array[::-1], (rows, seen))), None

    cases, exposure = (rows.sum(0) for rows in learned_from(data, jnp))
    start = begin(cases, exposure, len(data.cases), settings), data, _unseen(data.cases)
    return jax.lax.scan(sweep, start, jnp.arange(filter.PASSES) > 0)[0][0]


def monitor(state: Model, data: Observation, settings: Settings) -> Period:
    """The periods after the baseline, with time first."""
    one = partial(advance, hindsight=None, settings=settings, in_baseline=False)
    return jax.lax.scan(one, state, data)[1]
