"""The whole method, a period at a time: the background scores, and the explanations weigh."""

from operator import itemgetter
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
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


_Carry = tuple[Model, Hindsight, Hindsight]  # the hindsight of every period, and of the next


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
    judge_baseline: bool = True,
) -> tuple[Model, Period]:
    """Judge one period, then learn from it. `hindsight` is the last pass's, in the baseline.

    Without `judge_baseline`, the last pass may give verdicts of zero, as the others do.
    """
    if hindsight is None:
        hindsight = _unseen(data.cases)
    clock, hindsight = state.filter.clock, baseline.hindsight_for(state.filter, hindsight)
    scored, lesson = filter.score(state.filter, data, hindsight, settings)
    ratio, size = scored.cases / (scored.expected + 1e-9), scored.expected / (scored.sd + 1e-9)
    excess = Excess(ratio, scored.score, scored.information, size, scored.freedom)

    @jax.jit
    def weigh(state: Mixture) -> tuple[Mixture, Verdict]:
        state, verdict = mixture.advance(
            state, excess, settings, lesson.counts.usable, clock.left > 0
        )
        # No evidence reaches from the baseline into the monitored periods.
        return mixture.forget(state, clock.left == 1), verdict

    def wait(state: Mixture) -> tuple[Mixture, Verdict]:
        return state, jax.tree.map(jnp.zeros_like, weigh.eval_shape(state)[1])

    # Of the explanations, only clusters learn from the baseline.
    from_baseline = judge_baseline or state.mixture.clusters is not None
    weighing = clock.passes == filter.PASSES if from_baseline else clock.left <= 0
    mixed, verdict = jax.lax.cond(weighing, weigh, wait, state.mixture)
    calm = jnp.ones_like(ratio) if verdict.clustered is None else 1 - verdict.clustered
    filtered = filter.learn(state.filter, scored, lesson, calm, settings)
    return Model(filtered, mixed), Period(scored, verdict, lesson.weights.hindsight)


def scan(data: Observation, periods: int, settings: Settings) -> tuple[Model, Period]:
    """The three passes over a baseline of this many periods, and the periods after it.

    `data` has time first. The result covers the monitored periods. It is one loop, so that the
    step is compiled once.
    """
    forward = np.arange(periods)
    order = np.concatenate([forward, forward[::-1], np.arange(len(data.cases))])
    turns = np.isin(np.arange(len(order)), (periods, 2 * periods))

    def one(carry: _Carry, now: tuple[Array, Array, Array]) -> tuple[_Carry, Period]:
        (state, seen, hindsight), (time, following, turning) = carry, now
        state = jax.lax.cond(turning, turn, lambda state, _: state, state, settings)
        row = jax.tree.map(itemgetter(time), data)
        state, period = advance(state, row, hindsight, settings, judge_baseline=False)
        # Written and then read: the other way round, XLA copies all of `seen` in each period.
        seen = jax.tree.map(lambda rows, new: rows.at[time].set(new), seen, period.hindsight)
        return (state, seen, jax.tree.map(itemgetter(following), seen)), period

    cases, exposure = (rows[:periods].sum(0) for rows in learned_from(data, jnp))
    start = begin(cases, exposure, periods, settings), _unseen(data.cases), _unseen(cases)
    steps = jnp.asarray(order), jnp.asarray(np.roll(order, -1)), jnp.asarray(turns)
    (state, _, _), results = jax.lax.scan(one, start, steps)
    return state, jax.tree.map(lambda rows: rows[filter.PASSES * periods :], results)
