import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from posstend_jax.tensor.tiling import Tiling, plan_tiles, sweep


@pytest.mark.parametrize(
    "tiling", [Tiling(0, 14, 14), Tiling(0, 14, 4), Tiling(0, 14, 3, shards=2), Tiling(1, 5, 2)]
)
def test_a_sweep_meets_every_cell_once(tiling):
    tensor = jnp.asarray(np.arange(1.0, 71).reshape(14, 5))

    def visit(tile):
        part = tile.blank_overlap(tile.take(tensor), 0)
        return part.sum(), 2 * part

    total, doubled = sweep(visit, tiling, (None, tiling.mode))
    assert total == 70 * 71 / 2
    np.testing.assert_array_equal(doubled, 2 * np.asarray(tensor))


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.integers(1, 300), min_size=2, max_size=4), st.integers(1, 10**6))
def test_tiles_cover_the_tensor_and_fit_the_budget_if_any_slice_does(shape, cells):
    tiling, size = plan_tiles(tuple(shape), cells), math.prod(shape)
    assert tiling.rows <= tiling.length == shape[tiling.mode] <= tiling.rows * tiling.count
    assert size // tiling.length * tiling.rows <= max(cells, size // max(shape))
