"""A basis that is smooth over a map, from the coordinates of its locations."""

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from posstend_jax.tensor.bases import require_integer

LEAST_KNOTS = 500  # A map with more places than this, and than the next allows, is sampled.
KNOTS_A_COLUMN = 4
ROWS_AT_ONCE = 2048
POWER = 3  # Of the kernel. Along a line, it would give cubic splines.


def spatial_basis(
    coordinates: ArrayLike, size: int, *, dtype: DTypeLike | None = None
) -> Float[Array, "locations size"]:
    """The `size` smoothest surfaces over a map, as `bspline_basis` is along a line.

    The columns span a plane and the slowest-varying eigenvectors of the kernel `distance**3`: a
    thin-plate regression spline (Wood, 2003). Each column is 1 at a location of its own and 0 at
    the other columns' locations, so a coefficient is the surface's height there. Rows sum to 1.
    Neither the order of the locations nor the unit of distance matters. Time and memory grow in
    proportion to the locations.

    Args:
        coordinates: (locations, 2), planar and known when this is called, not traced. Multiply a
            longitude by the cosine of the map's middle latitude. Locations may coincide.
        size: From 1 to the number of distinct places.

    >>> corners = [[0, 0], [2, 0], [0, 2], [1, 1]]
    >>> abs(spatial_basis(corners, 3)).round(2).tolist()[3]
    [0.0, 0.5, 0.5]
    """
    from scipy.linalg import qr  # Slow to import, and most runs never need it.

    require_integer("size", size, 1)
    places, place_of = np.unique(_planar(coordinates), axis=0, return_inverse=True)
    if size > len(places):
        raise ValueError(
            f"size is {size}, but the coordinates hold only {len(places)} distinct places. Ask for "
            "fewer columns, or use None for a coefficient at every location."
        )
    places = places - places.mean(axis=0)
    places /= np.abs(places).max() or 1
    span = np.linalg.qr(_smoothest_surfaces(places, size))[0]
    # Pivoting picks places that lie far apart, which keeps the columns far from collinear.
    anchors = np.sort(qr(span.T, mode="r", pivoting=True)[-1][:size])
    return jnp.asarray((span @ np.linalg.inv(span[anchors]))[place_of.ravel()], dtype)


def _planar(coordinates: ArrayLike) -> np.ndarray:
    try:
        points = np.asarray(coordinates, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"coordinates must be numbers, and not traced: {error}") from None
    if points.ndim != 2 or points.shape[1] != 2 or not len(points):
        raise ValueError(f"coordinates must have shape (locations, 2), not {points.shape}.")
    if len(unknown := np.flatnonzero(~np.isfinite(points).all(axis=1))):
        raise ValueError(
            f"location {unknown[0]} has coordinates {points[unknown[0]].tolist()}. Give it a "
            "place on the map, or leave it out."
        )
    return points


def _smoothest_surfaces(places: np.ndarray, size: int) -> np.ndarray:
    """A constant, the map's axes, then the kernel's eigenvectors among the knots, at each place."""
    from scipy.spatial.distance import cdist

    axes, extents, _ = np.linalg.svd(places, full_matrices=False)
    plane = np.column_stack([np.ones(len(places)), axes[:, extents > 1e-8 * extents[0]]])
    if size <= plane.shape[1]:
        return plane[:, :size]
    count = min(len(places), max(LEAST_KNOTS, KNOTS_A_COLUMN * size))
    chosen = np.random.default_rng(0).choice(len(places), count, replace=False)
    knots = places[chosen]
    curved = np.linalg.qr(plane[chosen], mode="complete")[0][:, plane.shape[1] :]
    vectors = np.linalg.eigh(curved.T @ cdist(knots, knots) ** POWER @ curved)[1]
    loadings = curved @ vectors[:, ::-1][:, : size - plane.shape[1]]
    parts = np.split(places, range(ROWS_AT_ONCE, len(places), ROWS_AT_ONCE))
    return np.hstack([plane, np.vstack([cdist(part, knots) ** POWER @ loadings for part in parts])])
