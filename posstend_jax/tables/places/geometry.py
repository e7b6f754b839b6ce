"""The middles of a map's shapes, and which of them touch, in time proportional to the vertices."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import sparse

from posstend_jax.tables.places.shapes import Shape

# Vertices are one if they agree to this share of the map's width: half a metre across the US.
_PRECISION = 1e-7


class Rings(NamedTuple):
    """The rings of the table's locations, end to end."""

    vertices: Float[np.ndarray, "vertex 2"]
    sizes: Int[np.ndarray, " ring"]
    holes: Bool[np.ndarray, " ring"]
    owners: Int[np.ndarray, " ring"]

    @classmethod
    def of(cls, shapes: Sequence[Shape]) -> "Rings":
        """From the shapes that are locations."""
        shapes = [shape for shape in shapes if shape.location is not None]
        rings = [ring for shape in shapes for ring in shape.rings]
        holes = [hole for shape in shapes for hole in shape.holes]
        owners = [shape.location for shape in shapes for _ in shape.rings]
        sizes = np.array([len(ring) for ring in rings])
        return cls(np.concatenate(rings), sizes, np.array(holes), np.array(owners))


def centroids(rings: Rings, locations: int, degrees: bool) -> Float[np.ndarray, "location 2"]:
    """Each location's centre of area, or failing an area the mean of its points; else NaN."""
    starts = np.cumsum(rings.sizes) - rings.sizes
    origin = np.full((locations, 2), np.nan)
    origin[rings.owners] = rings.vertices[starts]
    here = rings.vertices - np.repeat(origin[rings.owners], rings.sizes, axis=0)
    if degrees:  # A shape may be cut in two at the 180th meridian.
        here[:, 0] = (here[:, 0] + 180) % 360 - 180
    ahead = np.roll(here, -1, axis=0)
    ahead[starts + rings.sizes - 1] = here[starts]
    cross = here[:, 0] * ahead[:, 1] - ahead[:, 0] * here[:, 1]
    area = np.add.reduceat(cross, starts)
    moment = np.add.reduceat((here + ahead) * cross[:, None], starts) / 3
    sign = np.sign(area) * np.where(rings.holes, -1, 1)  # Files wind their rings either way.

    by_area, by_vertex = np.zeros((2, locations, 3))
    np.add.at(by_area, rings.owners, np.column_stack([moment, area]) * sign[:, None])
    np.add.at(
        by_vertex, rings.owners, np.column_stack([np.add.reduceat(here, starts), rings.sizes])
    )
    sums = np.where(by_area[:, 2:] > 0, by_area, by_vertex)
    return origin + sums[:, :2] / np.where(sums[:, 2:] > 0, sums[:, 2:], 1)


def touching(rings: Rings, locations: int, degrees: bool) -> sparse.csr_array:
    """True for each two locations whose polygons share a vertex."""
    polygon = np.repeat(rings.sizes > 1, rings.sizes)
    vertices, owners = rings.vertices[polygon], np.repeat(rings.owners, rings.sizes)[polygon]
    if degrees:
        vertices[:, 0] %= 360
    step = _PRECISION * (np.ptp(rings.vertices, axis=0).max() or 1.0)
    east, north = np.rint((vertices - vertices[:1]) / step).astype(np.int64).T
    codes, distinct = pd.factorize(east * round(4 / _PRECISION) + north)
    has = sparse.csr_array((np.ones(len(codes), bool), (owners, codes)), (locations, len(distinct)))
    above = sparse.triu(has @ has.T, k=1)
    return sparse.csr_array(above + above.T)
