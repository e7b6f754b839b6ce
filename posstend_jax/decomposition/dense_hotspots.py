"""The hot-spots of the identity basis as whole tensors, from the background and the closed form."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from posstend_jax.decomposition.objective.design import Design
from posstend_jax.decomposition.objective.likelihood import closed_form, observed_log_rate, penalty
from posstend_jax.tensor.tiling import Tile

recomputed = partial(jax.checkpoint, prevent_cse=False)  # So that a gradient stores no tile.


def dense_hotspots(design: Design, backgrounds: Array, lambdas: Array) -> Array:
    """Every lambda's hot-spots, written straight into the result a tile at a time."""
    tiling, shape = design.tiling, design.problem.counts.shape

    def write_tile(result: Array, number: Array) -> tuple[Array, None]:
        tile = Tile(tiling, number)
        cells = design.read(tile)
        observed = observed_log_rate(cells)  # Spares each lambda an exponential.

        def write(layer: Array, result: Array) -> Array:
            log_rate = design.expand(cells, backgrounds[layer])
            bound = penalty(lambdas[layer], cells.weights)
            hotspots = closed_form(cells, log_rate, bound, observed > log_rate)
            if tiling.count == 1:
                return result.at[layer].set(hotspots)
            return tile.put(result, hotspots[None], tiling.mode + 1, layer)

        return lax.fori_loop(0, len(lambdas), recomputed(write), result), None

    layout = (math.prod(shape),) if tiling.count == 1 else shape
    result = jnp.zeros((len(lambdas), *layout), lambdas.dtype)
    return lax.scan(recomputed(write_tile), result, tiling.order)[0].reshape(-1, *shape)
