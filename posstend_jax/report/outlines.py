"""Outlines to draw a map with: the features of a GeoJSON file, points, or tiles for US states."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from posstend_jax.globe import could_be_degrees
from posstend_jax.notices import PosstendWarning
from posstend_jax.report.states import TILES
from posstend_jax.tables.places.geography import BUILT_IN, Geography
from posstend_jax.tables.places.shapes import GeoJSON, Shape, read_shapes
from posstend_jax.tables.places.states import find_states


class Outline(NamedTuple):
    """One place. `location` indexes the table's locations, and is None for a place not in it."""

    rings: list[np.ndarray]
    location: int | None
    label: str = ""


class Atlas(NamedTuple):
    """Outlines in drawing coordinates, from (0, 0) at the top left to (width, height)."""

    outlines: list[Outline]
    width: float
    height: float

    def unmapped(self, locations: Sequence[str]) -> list[str]:
        """The locations that have no outline."""
        drawn = {outline.location for outline in self.outlines}
        return [name for index, name in enumerate(locations) if index not in drawn]


def find_atlas(
    locations: Sequence[str], geojson: GeoJSON | None = None, known: Geography | None = None
) -> Atlas | None:
    """This map, else the one or the points that a result knows, else tiles for US states."""
    if geojson is not None:
        shapes, join = read_shapes(locations, geojson)
        if join.warning:
            warnings.warn(join.warning, PosstendWarning, stacklevel=3)
        return _project(shapes)
    if known is None or known.points is None or known.points.source == BUILT_IN:
        return _state_tiles(locations)
    xy = known.points.xy
    dots = (Shape([xy[[i]]], [False], i) for i in np.flatnonzero(~np.isnan(xy[:, 0])).tolist())
    return _project(known.shapes or list(dots), planar=known.points.system == "xy")


def _state_tiles(locations: Sequence[str]) -> Atlas | None:
    if not (states := find_states(locations)):
        return None
    square = np.array([[0, 0], [0.93, 0], [0.93, 0.93], [0, 0.93]])
    outlines = [
        Outline([square + [column, row]], states.get(code), code)
        for code, (column, row, always) in TILES.items()
        if always or code in states
    ]
    width, height = np.concatenate([outline.rings[0] for outline in outlines]).max(axis=0)
    return Atlas(outlines, float(width), float(height))


def _project(shapes: Sequence[Shape], planar: bool = False) -> Atlas:
    """Frame the table's places, north up, with east-west distances true at the middle latitude."""
    points = np.concatenate([r for s in shapes if s.location is not None for r in s.rings])
    x, y = points.T
    degrees = not planar and could_be_degrees(points)
    wrap = degrees and np.ptp(x % 360) < np.ptp(x) - 90  # the places straddle the date line
    squeeze = max(np.cos(np.radians((y.min() + y.max()) / 2)), 0.1) if degrees else 1.0

    def flatten(ring: np.ndarray) -> np.ndarray:
        return np.column_stack([(ring[:, 0] % 360 if wrap else ring[:, 0]) * squeeze, -ring[:, 1]])

    flat = flatten(points)
    span = np.ptp(flat, axis=0).max() or 1.0
    corner, size = flat.min(axis=0) - 0.03 * span, np.ptp(flat, axis=0) + 0.06 * span
    # Many points are drawn smaller, so that they stay apart, and coarser, so that they fit a page.
    angles = np.linspace(0, 2 * np.pi, 12 if len(shapes) < 3000 else 6, endpoint=False)
    dot = (
        min(0.012, max(0.14 / len(shapes) ** 0.5, 0.002))
        * span
        * np.column_stack([np.cos(angles), np.sin(angles)])
    )
    framed = []
    for shape in shapes:
        rings = [flatten(ring) - corner + (dot if len(ring) == 1 else 0) for ring in shape.rings]
        middle = np.concatenate(rings).mean(axis=0)
        if shape.location is not None or np.all((middle >= 0) & (middle <= size)):
            framed.append(Outline(rings, shape.location))
    return Atlas(framed, float(size[0]), float(size[1]))
