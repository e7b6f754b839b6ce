"""How the method decides that the data support an effect."""

import jax.numpy as jnp
from jaxtyping import Array

TINY = 1e-12


def support(z_squared: Array) -> Array:
    """The share of an estimate to keep: 0 within 1.5 standard errors of zero, then towards 1."""
    return 1 - 2.25 / jnp.maximum(z_squared, 2.25)


def pooled_support(z: Array) -> Array:
    """`support` for a positive effect in each category, which the other categories can lend."""
    pooled = z.sum() / z.size**0.5
    return support(jnp.maximum(jnp.maximum(z, pooled), 0.0) ** 2)
