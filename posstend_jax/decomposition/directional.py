"""The paper's directional statistic, h'r / sqrt(h'h): a residual's length along its hot-spots."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


def length_along(
    effect: Array, residual: Array, axis: int | Sequence[int], softening: ArrayLike = 0.0
) -> Array:
    """The statistic of the cells along `axis`, where h is the positive part of `effect`.

    It is 0 where there is no such hot-spot. For falls, negate both arguments. `softening` is
    added to the length of h in quadrature, which makes the statistic continuous as h appears.

    >>> length_along(jnp.array([3.0, 4.0, -2.0]), jnp.array([5.0, 10.0, -7.0]), 0).item()
    11.0
    """
    product, square = (term.sum(axis) for term in directional_terms(effect, residual))
    return length_from_sums(product, square + jnp.square(softening))


def directional_terms(effect: Array, residual: Array) -> tuple[Array, Array]:
    """Each cell's share of h'r and of h'h, for a caller that sums them in pieces."""
    part = jnp.maximum(effect, 0)
    return part * residual, part * part


def length_from_sums(product: Array, square: Array) -> Array:
    """The statistic, from h'r and h'h."""
    return product / jnp.sqrt(jnp.where(square > 0, square, 1))
