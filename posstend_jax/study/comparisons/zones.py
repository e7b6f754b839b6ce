"""Zones of neighbouring locations, for the spatial scan."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, Bool, Float
from scipy.spatial import KDTree

from posstend_jax.simulation.batches import check_count
from posstend_jax.study.populations import STATES

# The approximate latitude and longitude of the middle of each state.
_CENTRES = {
    "Alabama": (32.8, -86.8),
    "Alaska": (64.1, -152.3),
    "Arizona": (34.3, -111.7),
    "Arkansas": (34.9, -92.4),
    "California": (37.2, -119.5),
    "Colorado": (39.0, -105.5),
    "Connecticut": (41.6, -72.7),
    "Delaware": (39.0, -75.5),
    "District of Columbia": (38.9, -77.0),
    "Florida": (28.6, -82.4),
    "Georgia": (32.6, -83.4),
    "Hawaii": (20.3, -156.4),
    "Idaho": (44.4, -114.6),
    "Illinois": (40.0, -89.2),
    "Indiana": (39.9, -86.3),
    "Iowa": (42.1, -93.5),
    "Kansas": (38.5, -98.4),
    "Kentucky": (37.5, -85.3),
    "Louisiana": (31.1, -92.0),
    "Maine": (45.4, -69.2),
    "Maryland": (39.1, -76.8),
    "Massachusetts": (42.3, -71.8),
    "Michigan": (44.3, -85.4),
    "Minnesota": (46.3, -94.3),
    "Mississippi": (32.7, -89.7),
    "Missouri": (38.4, -92.5),
    "Montana": (47.1, -109.6),
    "Nebraska": (41.5, -99.8),
    "Nevada": (39.3, -116.6),
    "New Hampshire": (43.7, -71.6),
    "New Jersey": (40.2, -74.7),
    "New Mexico": (34.4, -106.1),
    "New York": (43.0, -75.5),
    "North Carolina": (35.6, -79.4),
    "North Dakota": (47.5, -100.5),
    "Ohio": (40.3, -82.8),
    "Oklahoma": (35.6, -97.5),
    "Oregon": (43.9, -120.6),
    "Pennsylvania": (40.9, -77.8),
    "Rhode Island": (41.7, -71.6),
    "South Carolina": (33.9, -80.9),
    "South Dakota": (44.4, -100.2),
    "Tennessee": (35.9, -86.4),
    "Texas": (31.5, -99.3),
    "Utah": (39.3, -111.7),
    "Vermont": (44.1, -72.7),
    "Virginia": (37.5, -78.9),
    "Washington": (47.4, -120.4),
    "West Virginia": (38.6, -80.6),
    "Wisconsin": (44.6, -90.0),
    "Wyoming": (43.0, -107.6),
}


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
    unknown = [name for name in states if name not in _CENTRES]
    if unknown:
        raise ValueError(
            f"{unknown[0]!r} is not the name of a US state. Give coordinates to nearest_zones."
        )
    latitude, longitude = np.radians([_CENTRES[name] for name in states]).T
    across = np.cos(latitude)
    sphere = [across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]
    return nearest_zones(np.column_stack(sphere), largest=largest)
