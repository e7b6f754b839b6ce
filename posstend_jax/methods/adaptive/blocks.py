"""Run the method from the host, in blocks of periods.

No compiled program depends on the number of periods or the baseline's length. So next week's file
reuses this week's, and memory follows the block.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from posstend_jax.methods.adaptive import model
from posstend_jax.methods.adaptive.background.filter import Observation
from posstend_jax.methods.adaptive.background.guard import Hindsight
from posstend_jax.methods.adaptive.model import Model, Period
from posstend_jax.methods.adaptive.options import Settings
from posstend_jax.tensor.compiling import quick_to_compile, quick_to_run, return_freed_memory
from posstend_jax.tensor.traces import kept

_BLOCK_CELLS = 2**19
_LONGEST_BLOCK = 64
# Below this many cells in the baseline, optimising takes far longer than it saves. The monitored
# periods have no say, since the choice changes the rounding.
_SMALL_BASELINE = 2**14

# The data of some periods, as NumPy arrays with time first.
Reader = Callable[[np.ndarray], Observation]


class Block(NamedTuple):
    """Some periods' results, and the state after them."""

    periods: slice
    results: Period
    state: Model


def _advance(
    state: Model, rows: tuple[Observation, Hindsight], length: Array, settings: Settings
) -> tuple[Model, Period]:
    one = jax.jit(model.advance)

    def row(index: Array | int) -> tuple[Observation, Hindsight]:
        return jax.tree.map(
            lambda array: jax.lax.dynamic_index_in_dim(array, index, 0, False), rows
        )

    def store(index: Array, carry: tuple[Model, Period]) -> tuple[Model, Period]:
        state, period = one(carry[0], *row(index), settings)
        put = partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
        return state, jax.tree.map(put, carry[1], period)

    shapes = one.eval_shape(state, *row(0), settings)[1]
    empty = jax.tree.map(lambda s: jnp.zeros((len(rows[0].cases), *s.shape), s.dtype), shapes)
    return jax.lax.fori_loop(0, length, store, (state, empty))


@cache
def _programs(small: bool) -> tuple[Any, ...]:
    """`begin`, `turn` and `_advance`, compiled."""
    options = quick_to_compile(optimised=False) if small else quick_to_run()
    jit = partial(jax.jit, compiler_options=options)
    return jit(kept(model.begin)), jit(kept(model.turn)), jit(kept(_advance), donate_argnums=0)


def run(
    read: Reader,
    totals: list[np.ndarray],
    periods: int,
    baseline: int,
    settings: Settings,
) -> Iterator[Block]:
    """The blocks of the last pass, of which one ends with the baseline.

    `totals` are the baseline's cases and exposure, as (category, location). A block's state lasts
    until the next is asked for.
    """
    cells = totals[0].shape
    size = int(np.clip(_BLOCK_CELLS // (cells[0] * cells[1]), 1, _LONGEST_BLOCK))
    # The row after the baseline stays at 1, and serves every monitored period.
    seen = np.ones((2, baseline + 1, *cells), np.float32)
    begin, turn, advance = _programs(baseline * cells[0] * cells[1] < _SMALL_BASELINE)
    state = begin(*totals, np.float32(baseline), settings)

    def rows(times: np.ndarray) -> tuple[tuple[Observation, Hindsight], np.int32]:
        padded = np.pad(times, (0, size - len(times)), mode="edge")
        hindsight = Hindsight(*seen[:, np.minimum(padded, baseline)])
        return (read(padded), hindsight), np.int32(len(times))

    def sweep(times: np.ndarray) -> Iterator[Block]:
        nonlocal state
        for start in range(0, len(times), size):
            now = times[start : start + size]
            state, results = advance(state, *rows(now), settings)
            results = jax.tree.map(itemgetter(slice(len(now))), jax.device_get(results))
            if now[0] < baseline:
                seen[:, now] = results.hindsight
            yield Block(slice(now[0], now[-1] + 1), results, state)

    forward = np.arange(baseline)
    for times in (forward, forward[::-1]):
        for _ in sweep(times):
            pass
        state = turn(state, settings)
    return_freed_memory()
    yield from sweep(forward)
    yield from sweep(np.arange(baseline, periods))
