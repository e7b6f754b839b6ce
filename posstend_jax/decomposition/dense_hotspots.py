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

        def hotspots(background: Array, lam: Array) -> Array:
            log_rate = design.expand(cells, background)
            return closed_form(cells, log_rate, penalty(lam, cells.weights), observed > log_rate)

        def write(layer: Array, result: Array) -> Array:
            values = hotspots(backgrounds[layer], lambdas[layer])
            if tiling.flat:
                return result.at[layer].set(values)
            return tile.put(result, values[None], tiling.mode + 1, layer)

        if tiling.unrolled:  # One kernel then writes every lambda's.
            return tile.put(result, jax.vmap(hotspots)(backgrounds, lambdas), tiling.mode + 1), None
        return lax.fori_loop(0, len(lambdas), recomputed(write), result), None

    layout = (math.prod(shape),) if tiling.flat else shape
    result = jnp.zeros((len(lambdas), *layout), lambdas.dtype)
    return lax.scan(recomputed(write_tile), result, tiling.order)[0].reshape(-1, *shape)
