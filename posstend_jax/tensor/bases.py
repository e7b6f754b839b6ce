"""Bases for one mode of a tensor: matrices with a row a position and a column a coefficient."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float


@jax.tree_util.register_static
@dataclass(frozen=True)
class Identity:
    """An identity matrix that is never formed. `numpy.asarray` spells it out."""

    size: int

    @property
    def shape(self) -> tuple[int, int]:
        return (self.size, self.size)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.eye(self.size, dtype=dtype)


Basis = ArrayLike | Identity | None


def identity_basis(n: int) -> Identity:
    """One coefficient for each of `n` positions, for a mode with no order to smooth along.

    No matrix is stored or multiplied. `None` means the same wherever a basis is taken.

    >>> identity_basis(3).shape
    (3, 3)
    """
    require_integer("n", n, 1)
    return Identity(int(n))


def bspline_basis(
    n: int, size: int, degree: int = 2, *, dtype: DTypeLike | None = None
) -> Float[Array, "n size"]:
    """Clamped B-splines on equally spaced knots, at `n` equally spaced positions.

    Rows sum to 1. `size` must exceed `degree`.

    >>> bspline_basis(3, 2, degree=1).tolist()
    [[1.0, 0.0], [0.5, 0.5], [0.0, 1.0]]
    """
    from scipy.interpolate import BSpline  # Slow to import, and most runs never need it.

    require_integer("n", n, 1)
    require_integer("degree", degree, 0)
    require_integer(f"size, for splines of degree {degree},", size, degree + 1)
    knots = np.pad(np.linspace(0, 1, size - degree + 1), degree, mode="edge")
    design = BSpline.design_matrix(np.linspace(0, 1, n), knots, degree)
    return jnp.asarray(design.toarray(), dtype)


def gaussian_basis(
    n: int, size: int, bandwidth: ArrayLike | None = None, *, dtype: DTypeLike | None = None
) -> Float[Array, "n size"]:
    """Gaussian kernels at `size` equally spaced centres, scaled so that rows sum to 1.

    `bandwidth` is the kernels' standard deviation in positions, by default 0.6 of the distance
    between centres. It may be traced, and the basis is differentiable in it.

    >>> gaussian_basis(26, 4, bandwidth=5.0).shape
    (26, 4)
    """
    require_integer("n", n, 1)
    require_integer("size", size, 1)
    if bandwidth is None:
        bandwidth = 0.6 * max(n - 1, 1) / max(size - 1, 1)
    if np.ndim(bandwidth) or not (isinstance(bandwidth, jax.core.Tracer) or bandwidth > 0):  # type: ignore
        raise ValueError(f"bandwidth must be one positive number, not {bandwidth}")
    dtype = dtype or jnp.result_type(bandwidth, float)
    distance = jnp.asarray(np.arange(n)[:, None] - np.linspace(0, n - 1, size), dtype)
    return jax.nn.softmax(-0.5 * (distance / jnp.asarray(bandwidth, dtype)) ** 2, axis=1)


def fourier_basis(
    n: int, size: int, period: ArrayLike | None = None, *, dtype: DTypeLike | None = None
) -> Float[Array, "n size"]:
    """A constant, then the cosine and sine of each harmonic of `period`, up to `size` columns.

    `period` is in positions, by default `n`. It may be fractional or traced. An odd `size` gives
    whole harmonics.

    >>> fourier_basis(104, 5, period=52.18).shape
    (104, 5)
    """
    require_integer("n", n, 1)
    require_integer("size", size, 1)
    if period is None:
        period = n
    if np.ndim(period) or not (isinstance(period, jax.core.Tracer) or period > 0):  # type: ignore
        raise ValueError(f"period must be one positive number, not {period}")
    dtype = dtype or jnp.result_type(period, float)
    column = np.arange(size)[None, :]
    turns = jnp.asarray(np.arange(n)[:, None] * ((column + 1) // 2), dtype)
    period = jnp.asarray(period, dtype)
    angle = 2 * np.pi * (turns % period) / period
    return jnp.where((column % 2 == 0) & (column > 0), jnp.sin(angle), jnp.cos(angle))


def require_integer(name: str, value: int, least: int) -> None:
    """Raise unless a size is a whole number from `least`."""
    if not isinstance(value, Integral) or value < least:
        raise ValueError(
            f"{name} must be an integer of at least {least} (static under jit), not {value}"
        )
