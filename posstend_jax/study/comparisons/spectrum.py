"""The principal components of a baseline that has fewer periods than series."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float

# Batched eigh is slow, and can crash, on some CPU builds of jaxlib.
_eigh = sequential_vmap(lambda matrix: tuple(jnp.linalg.eigh(matrix)))


class Spectrum(NamedTuple):
    """Monitored periods in the eigenvectors of the baseline's second moments, largest first.

    Attributes:
        variances: The eigenvalues; 0 beyond the baseline's rank.
        squares: Each period's squared coordinate on each eigenvector; 0 beyond the rank.
        rest: Each period's squared distance from the span of the baseline.
    """

    variances: Float[Array, " component"]
    squares: Float[Array, "component monitored"]
    rest: Float[Array, " monitored"]


def spectrum(score: Float[Array, "series time"], baseline: int) -> Spectrum:
    """Decompose through the baseline's Gram matrix, so no series x series matrix is formed."""
    highest = jax.lax.Precision.HIGHEST
    gram = jnp.matmul(score[:, :baseline].T, score, precision=highest)
    values, vectors = _eigh(gram[:, :baseline])
    values, vectors = values[::-1], vectors[:, ::-1]
    real = values > 10 * baseline * jnp.finfo(score.dtype).eps * values[0]
    products = jnp.matmul(vectors.T, gram[:, baseline:], precision=highest)
    squares = jnp.where(real[:, None], products**2 / values[:, None], 0)
    rest = jnp.maximum((score[:, baseline:] ** 2).sum(axis=0) - squares.sum(axis=0), 0)
    return Spectrum(jnp.where(real, values / baseline, 0), squares, rest)
