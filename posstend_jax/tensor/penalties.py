"""Matrices R for `decompose`'s `roughness`, each the quadratic form of a sum of squares."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from posstend_jax.tensor.bases import require_integer


def difference_penalty(
    size: int, order: int = 2, *, cyclic: bool = False, dtype: DTypeLike | None = None
) -> Float[Array, "size size"]:
    """R such that `c @ R @ c` is the sum of the squared differences of neighbouring coefficients.

    On B-splines this gives Eilers and Marx's P-splines. A large multiple of it leaves coefficients
    that are constant for `order=1`, or on a line for `order=2`. `order=0` is a ridge. With
    `cyclic`, the last coefficient is next to the first.

    >>> difference_penalty(3, order=1).tolist()
    [[1.0, -1.0, 0.0], [-1.0, 2.0, -1.0], [0.0, -1.0, 1.0]]
    """
    require_integer("order", order, 0)
    require_integer(f"size, for differences of order {order},", size, order + 1)
    rows = np.eye(size)
    differences = np.diff(np.vstack([rows, rows[:order]]) if cyclic else rows, order, axis=0)
    return jnp.asarray(differences.T @ differences, dtype)


def graph_penalty(neighbours: Any, *, dtype: DTypeLike | None = None) -> Float[Array, "n n"]:
    """A graph's Laplacian: `c @ R @ c` sums `(c[i] - c[j])**2` over the pairs of neighbours.

    Args:
        neighbours: A square matrix, dense or SciPy sparse, and not traced. It is true where two
            positions touch, or holds the pair's weight. A pair given both ways takes the larger.

    >>> graph_penalty([[0, 1, 1], [0, 0, 0], [0, 0, 0]]).tolist()
    [[2.0, -1.0, -1.0], [-1.0, 1.0, 0.0], [-1.0, 0.0, 1.0]]
    """
    try:
        weights = np.array(
            neighbours.toarray() if hasattr(neighbours, "toarray") else neighbours, float
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"neighbours must be numbers, and not traced: {error}") from None
    if weights.ndim != 2 or not 0 < len(weights) == weights.shape[1]:
        raise ValueError(
            f"neighbours must be a square matrix, true where two positions touch, but has shape "
            f"{weights.shape}."
        )
    if len(wrong := np.argwhere(~(np.isfinite(weights) & (weights >= 0)))):
        pair = tuple(wrong[0].tolist())
        raise ValueError(f"neighbours must be finite and 0 or more, but {pair} is {weights[pair]}.")
    weights = np.maximum(weights, weights.T)
    np.fill_diagonal(weights, 0)
    return jnp.asarray(np.diag(weights.sum(1)) - weights, dtype)
