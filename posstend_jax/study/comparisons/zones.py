"""Zones of neighbouring locations, for the spatial scan."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, Bool, Float
from scipy.spatial import KDTree

from posstend_jax.globe import US_STATES, unit_vectors
from posstend_jax.simulation.batches import check_count
from posstend_jax.study.populations import STATES


def nearest_zones(
    coordinates: Float[ArrayLike, "location axis"], *, largest: int = 4
) -> Bool[np.ndarray, "zone location"]:
    """Each location alone, then with its nearest neighbour, and so on up to `largest` locations.

    Distance is Euclidean, and a zone that arises twice is kept once.

    Example:
        >>> nearest_zones([[0.0], [1.0], [3.0]], largest=2).astype(int).tolist()
        [[1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [0, 1, 1]]
    """
    check_count("largest", largest, 1)
    points = np.asarray(coordinates, dtype=float)
    if points.ndim != 2 or not points.size or not np.isfinite(points).all():
        raise ValueError("coordinates must be a finite matrix with a row for each location.")
    size = min(largest, len(points))
    nearest = np.reshape(KDTree(points).query(points, size)[1], (len(points), size)).tolist()
    orders = [[i, *(j for j in row if j != i)] for i, row in enumerate(nearest)]
    members = dict.fromkeys(frozenset(order[: k + 1]) for order in orders for k in range(size))
    zones = np.zeros((len(members), len(points)), bool)
    for row, zone in zip(zones, members, strict=True):
        row[list(zone)] = True
    return zones


def state_zones(
    states: Sequence[str] = STATES, *, largest: int = 4
) -> Bool[np.ndarray, "zone location"]:
    """`nearest_zones` of US states, named in full, by the distance between their middles."""
    middles = {state.name: (state.longitude, state.latitude) for state in US_STATES.values()}
    unknown = [name for name in states if name not in middles]
    if unknown:
        raise ValueError(
            f"{unknown[0]!r} is not the name of a US state. Give coordinates to nearest_zones."
        )
    points = unit_vectors(np.array([middles[name] for name in states]))
    return nearest_zones(points, largest=largest)
