"""Outlines to draw a map with: tiles for US states, or the features of a GeoJSON file."""

import json
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from posstend_jax.notices import PosstendWarning
from posstend_jax.report.map_join import MapJoin, join_features
from posstend_jax.report.states import TILES
from posstend_jax.tables.labels.matching import match_key

GeoJSON = str | os.PathLike[str] | Mapping[str, Any]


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


def find_atlas(locations: Sequence[str], geojson: GeoJSON | None = None) -> Atlas | None:
    """The user's map if there is one, else tiles if the locations are US states, else None."""
    return _state_tiles(locations) if geojson is None else _features(locations, geojson)


def _state_tiles(locations: Sequence[str]) -> Atlas | None:
    index = {match_key(name.replace(".", "")): i for i, name in enumerate(locations)}
    square = np.array([[0, 0], [0.93, 0], [0.93, 0.93], [0, 0.93]])
    outlines = []
    for code, (name, column, row, always) in TILES.items():
        location = index.get(match_key(name), index.get(match_key(code)))
        if always or location is not None:
            outlines.append(Outline([square + [column, row]], location, code))
    # Other countries share a few names and codes with the states: Georgia, WA, PA.
    if sum(outline.location is not None for outline in outlines) < max(2, 0.75 * len(locations)):
        return None
    width, height = np.concatenate([outline.rings[0] for outline in outlines]).max(axis=0)
    return Atlas(outlines, float(width), float(height))


def joined_map(
    locations: Sequence[str], geojson: GeoJSON, field: str | None = None
) -> tuple[GeoJSON, MapJoin]:
    """A map whose features have their location's label as their only name, and how they got it.

    Raises:
        ValueError: If the map cannot be drawn, or it is unclear which field names the locations.
    """
    features, shapes, join = _read_features(locations, geojson, field)
    _outlines(shapes, join)
    names = (None if index is None else locations[index] for index in join.locations)
    named = [
        {"id": name, "geometry": f["geometry"]} for name, f in zip(names, features, strict=True)
    ]
    return {"features": named}, join


def _features(locations: Sequence[str], geojson: GeoJSON) -> Atlas:
    _, shapes, join = _read_features(locations, geojson, None)
    if join.warning:
        warnings.warn(join.warning, PosstendWarning, stacklevel=4)
    return _project(_outlines(shapes, join))


def _read_features(
    locations: Sequence[str], geojson: GeoJSON, field: str | None
) -> tuple[list[Any], list[list[np.ndarray]], MapJoin]:
    document = _load(geojson)
    try:
        features = document.get("features", [document])
        names = [(feature.get("id"), dict(feature.get("properties") or {})) for feature in features]
        shapes = [list(_rings(feature["geometry"])) for feature in features]
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            "The map is not a GeoJSON FeatureCollection of polygons or points "
            f"({type(error).__name__}: {error})."
        ) from error
    return features, shapes, join_features(locations, names, field)


def _outlines(shapes: list[list[np.ndarray]], join: MapJoin) -> list[Outline]:
    outlines = [Outline(r, index) for r, index in zip(shapes, join.locations, strict=True) if r]
    if all(outline.location is None for outline in outlines):
        raise ValueError("No feature that matches a location has a polygon or a point to draw.")
    return outlines


def _load(geojson: GeoJSON) -> Any:
    if isinstance(geojson, Mapping):
        return geojson
    try:
        return json.loads(Path(geojson).read_bytes())
    except OSError as error:
        raise ValueError(f"Cannot read the map {geojson}: {error.strerror}.") from error
    except ValueError as error:
        raise ValueError(f"The map {geojson} is not GeoJSON: {error}.") from error


def _rings(geometry: Mapping[str, Any] | None) -> Iterator[np.ndarray]:
    """Each ring of a geometry as (vertices, 2). A point is a ring of one vertex."""
    if geometry is None:
        return
    if geometry["type"] == "GeometryCollection":
        for part in geometry["geometries"]:
            yield from _rings(part)
        return
    kind, coordinates = geometry["type"], geometry["coordinates"]
    for part in coordinates if kind.startswith("Multi") else [coordinates]:
        rings = part if kind.endswith("Polygon") else [[part]] if kind.endswith("Point") else []
        for ring in filter(len, rings):
            vertices = np.array(ring, dtype=float)[:, [0, 1]]
            if not np.isfinite(vertices).all():
                raise ValueError("a coordinate is not finite")
            yield vertices


def _project(outlines: list[Outline]) -> Atlas:
    """Frame the table's places, north up, with east-west distances true at the middle latitude."""
    points = np.concatenate([r for o in outlines if o.location is not None for r in o.rings])
    x, y = points.T
    degrees = np.abs(x).max() <= 360 and np.abs(y).max() <= 90
    wrap = degrees and np.ptp(x % 360) < np.ptp(x) - 90  # the places straddle the date line
    squeeze = max(np.cos(np.radians((y.min() + y.max()) / 2)), 0.1) if degrees else 1.0

    def flatten(ring: np.ndarray) -> np.ndarray:
        return np.column_stack([(ring[:, 0] % 360 if wrap else ring[:, 0]) * squeeze, -ring[:, 1]])

    flat = flatten(points)
    span = np.ptp(flat, axis=0).max() or 1.0
    corner, size = flat.min(axis=0) - 0.03 * span, np.ptp(flat, axis=0) + 0.06 * span
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    dot = 0.012 * span * np.column_stack([np.cos(angles), np.sin(angles)])
    framed = []
    for outline in outlines:
        rings = [flatten(ring) - corner + (dot if len(ring) == 1 else 0) for ring in outline.rings]
        middle = np.concatenate(rings).mean(axis=0)
        if outline.location is not None or np.all((middle >= 0) & (middle <= size)):
            framed.append(Outline(rings, outline.location))
    return Atlas(framed, float(size[0]), float(size[1]))
