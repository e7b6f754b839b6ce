"""Run the filter from the host, in blocks of periods.

The two compiled programs do not depend on the number of periods. So the user's data, a longer file
next week, and every simulated replicate share them, and compiling is most of a small run's time.
"""

from collections.abc import Iterator
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from posstend_jax.methods.adaptive.filter import Filter, Period, advance, begin, observe
from posstend_jax.methods.adaptive.options import Settings

_BLOCK = 64

Arrays = tuple[np.ndarray, np.ndarray, np.ndarray]  # counts, population, suppressed; time first


@jax.jit
def _begin(arrays: tuple[Array, Array, Array], settings: Settings) -> Filter:
    return begin(observe(*arrays, settings.suppressed_below), settings)


@jax.jit
def _block(
    state: Filter, arrays: tuple[Array, Array, Array], length: Array
) -> tuple[Filter, Period]:
    def one(state: Filter, index: Array | int) -> tuple[Filter, Period]:
        counts, population, suppressed = (array[index] for array in arrays)
        return advance(
            state, observe(counts, population, suppressed, state.settings.suppressed_below)
        )

    def store(index: Array, carry: tuple[Filter, Period]) -> tuple[Filter, Period]:
        state, period = one(carry[0], index)
        return state, jax.tree.map(lambda rows, row: rows.at[index].set(row), carry[1], period)

    shapes = jax.eval_shape(one, state, 0)[1]
    empty = jax.tree.map(lambda row: jnp.zeros((_BLOCK, *row.shape), row.dtype), shapes)
    return jax.lax.fori_loop(0, length, store, (state, empty))


def run(
    arrays: Arrays, baseline: int, settings: Settings
) -> Iterator[tuple[slice, Filter, Period]]:
    """Yield each block's periods, next state and results. One block ends with the baseline."""
    state = _begin(tuple(array[:baseline] for array in arrays), settings)
    periods = len(arrays[0])
    starts = [*range(0, baseline, _BLOCK), *range(baseline, periods, _BLOCK)]
    for start, stop in zip(starts, [*starts[1:], periods], strict=True):
        rows = np.minimum(np.arange(start, start + _BLOCK), stop - 1)
        state, results = _block(
            state, tuple(array[rows] for array in arrays), np.int32(stop - start)
        )
        filled = jax.tree.map(itemgetter(slice(stop - start)), jax.device_get(results))
        yield slice(start, stop), state, filled
