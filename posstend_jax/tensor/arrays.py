"""A user's value as an array of real numbers, checked in ways that work under `jit`."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike


def is_sparse(array: object) -> bool:
    """Whether it is one of JAX's or SciPy's sparse arrays, or has their attributes."""
    return any(hasattr(type(array), name) for name in ("nse", "nnz"))


def refuse_sparse(value: object, name: str) -> None:
    """NumPy would take a sparse array for one object, or walk through its cells one by one."""
    if is_sparse(value):
        raise ValueError(
            f"{name} is sparse, and must be dense here: call its todense(). The counts of "
            "decompose and the functions beside it may be sparse, and then their population too."
        )


def check_real(array: Array | np.ndarray, name: str) -> None:
    """Refuse text, objects and complex numbers."""
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise ValueError(f"{name} must hold real numbers, but has dtype {array.dtype}.")


def as_array(value: ArrayLike | Sequence[float], name: str) -> Array:
    """A JAX array as it is, and anything else as a NumPy one, with masked entries NaN."""
    refuse_sparse(value, name)
    if isinstance(value, np.ma.MaskedArray):
        value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
    elif any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):  # type: ignore
        value = jnp.asarray(value)
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    check_real(array, name)
    if isinstance(array, np.ndarray) and array.dtype.kind in "iu" and array.itemsize == 8:
        array = array.astype(jnp.result_type(float))  # Without x64, JAX would wrap it to 32 bits.
    return array  # type: ignore


def broadcastable(value: ArrayLike | None, shape: tuple[int, ...], name: str, to: str) -> Array:
    """An array that broadcasts to `shape`, which is that of `to`. None is 1."""
    array = as_array(1.0 if value is None else value, name)
    pairs = zip(reversed(array.shape), reversed(shape), strict=False)
    if array.ndim > len(shape) or any(have not in (1, need) for have, need in pairs):
        example = (shape[0], *(1,) * (len(shape) - 1))
        raise ValueError(
            f"{name} of shape {array.shape} does not broadcast to {to} of shape {shape}. Give it "
            f"an axis of length 1 for each mode that it does not vary along, as in {example}."
        )
    if isinstance(array, np.ndarray):  # Undo numpy.broadcast_to, lest the transfer expand it.
        array = array[(*(slice(None) if step else slice(1) for step in array.strides), ...)]
    return array
