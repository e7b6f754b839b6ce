"""The numbers that the page's figures draw, cut to a size that can be mailed."""

import json
import string
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from posstend_jax.report import palette
from posstend_jax.report.outlines import Atlas
from posstend_jax.report.ranking import concern, distinct_series, latest_period, leading_period
from posstend_jax.results import TableDetection
from posstend_jax.wording import in_period

SERIES_BYTES = 3_000_000
SLICE_BYTES = 3_000_000
MAP_BYTES = 1_500_000
MOST_LOCATIONS = 10_000
MOST_SLICE_CELLS = 250_000
LABEL_LENGTH = 120

# A slice spends one character on a cell: its score, cut towards zero to a half, from -15 to 15.
_LEVELS = string.digits + string.ascii_letters[:51]
_MISSING = "."


def clip(label: str) -> str:
    """A label short enough to lay out."""
    return label if len(label) <= LABEL_LENGTH else label[: LABEL_LENGTH - 1] + "…"


def build_payload(
    result: TableDetection, listed: Int[np.ndarray, "cell 3"], atlas: Atlas | None
) -> dict[str, Any]:
    """Everything that the scripts read. Locations keep their index in the table."""
    table, detection = result.table, result.detection
    peaks = concern(result, detection.score[..., result.baseline :]).max(axis=-1)
    places = _places(peaks, listed)
    first = latest_period(result)
    leading = distinct_series(listed)
    series = ((f"{i},{j}", _series(result, i, j)) for i, j in _wanted(leading, places, peaks))
    slices = ((str(t), _slice(result, places, t)) for t in _periods(result, first))
    return {
        "places": places.tolist(),
        "locations": {str(i): clip(table.locations[i]) for i in places},
        "categories": [clip(name) for name in table.categories],
        "times": list(table.times),
        "preposition": in_period(table.times[0], table.unit).removesuffix(table.times[0]),
        "baseline": int(result.baseline),
        "direction": detection.settings.get("direction", "up"),
        "cusum": rounded(detection.cusum),
        "limit": float(detection.limit),
        "incomplete": detection.incomplete_from,
        "widespread": np.flatnonzero(detection.widespread_alarm).tolist(),
        "alarms": np.flatnonzero(detection.alarm).tolist(),
        "period": first,
        "leading": [f"{i},{j}" for i, j in leading],
        "series": within(SERIES_BYTES, series),
        "slices": within(SLICE_BYTES, slices),
        "levels": _LEVELS,
        "edges": palette.SCORE_EDGES,
        "colours": palette.SCORE_COLOURS,
        "map": None if atlas is None else _paths(atlas),
    }


def within(budget: int, items: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """The first items that fit in `budget` bytes of JSON, and always one."""
    kept = {}
    for name, item in items:
        budget -= len(name) + 4 + len(json.dumps(item, separators=(",", ":")))
        if budget < 0 and kept:
            break
        kept[name] = item
    return kept


def _places(
    peaks: Float[np.ndarray, "location category"], listed: Int[np.ndarray, "cell 3"]
) -> Int[np.ndarray, " place"]:
    """Every location if they fit; else the listed ones, then those with the highest scores."""
    locations, categories = peaks.shape
    most = max(1, min(MOST_LOCATIONS, MOST_SLICE_CELLS // categories))
    if locations <= most:
        return np.arange(locations)
    return np.union1d(listed[:, 0], np.argsort(-peaks.max(axis=1))[:most])


def _wanted(
    leading: list[tuple[int, int]],
    places: Int[np.ndarray, " place"],
    peaks: Float[np.ndarray, "location category"],
) -> Iterator[tuple[int, int]]:
    """Series by claim to space: the listed ones, then those with the highest scores."""
    yield from leading
    listed = set(leading)
    for index in np.argsort(-peaks[places], axis=None, kind="stable"):
        place, category = divmod(int(index), peaks.shape[1])
        if (series := (int(places[place]), category)) not in listed:
            yield series


def _periods(result: TableDetection, first: int) -> list[int]:
    """Monitored periods by claim to space: the opening one, the strongest hot-spot's, alarms."""
    latest = list(range(len(result.table.times) - 1, result.baseline - 1, -1))
    alarms = [t for t in latest if result.detection.alarm[t]]
    return list(dict.fromkeys([first, leading_period(result), *alarms, *latest]))


def _series(result: TableDetection, location: int, category: int) -> dict[str, Any]:
    detection, cell = result.detection, (location, category)
    return {
        "count": rounded(result.table.counts[cell], 2),
        "expected": rounded(detection.expected[cell]),
        "sd": rounded(detection.sd[cell]),
        "score": rounded(detection.score[cell], 1),
        "hot": np.flatnonzero(detection.hotspot[cell]).tolist(),
    } | _nowcast(result, cell)


def _nowcast(result: TableDetection, cell: tuple[int, int]) -> dict[str, Any]:
    """The final count and its interval, in the provisional periods."""
    found, first = result.detection.nowcast, result.detection.incomplete_from
    if found is None or first is None:
        return {}
    latest = slice(first - len(result.table.times), None)
    return {"final": [rounded(each[cell][latest]) for each in (found.mean, *found.quantiles)]}


def _slice(result: TableDetection, places: Int[np.ndarray, " place"], time: int) -> dict[str, Any]:
    score = result.detection.score[places, :, time].ravel()
    level = np.where(np.isnan(score), len(_LEVELS), np.trunc(2 * np.clip(score, -15, 15)) + 30)
    letters = np.frombuffer((_LEVELS + _MISSING).encode(), np.uint8)[level.astype(int)]
    hot = np.flatnonzero(result.detection.hotspot[places, :, time])
    return {"scores": letters.tobytes().decode(), "hot": hot.tolist()}


def rounded(values: Float[np.ndarray, " n"], decimals: int | None = None) -> list[float | None]:
    """Short JSON numbers: to `decimals`, or by default to about three figures. Null for NaN."""
    values = np.asarray(values, dtype=float)
    size = np.abs(values)
    places = np.select([size >= 100, size >= 10], [0, 1], 2) if decimals is None else decimals
    short = np.round(values * 10.0**places) / 10.0**places
    return [
        (int(value) if value.is_integer() else value) if finite else None
        for value, finite in zip(short.tolist(), np.isfinite(short).tolist(), strict=True)
    ]


def _paths(atlas: Atlas) -> dict[str, Any]:
    """SVG paths snapped to the finest whole-number grid on which they fit the budget."""
    grid = 2000
    while True:
        scale = grid / max(atlas.width, atlas.height)
        paths = ["".join(_path(ring * scale) for ring in o.rings) for o in atlas.outlines]
        if sum(map(len, paths)) <= MAP_BYTES or grid < 100:
            break
        grid //= 2
    shapes = [
        [path, outline.location, outline.label]
        for path, outline in zip(paths, atlas.outlines, strict=True)
        if path
    ]
    size = [round(atlas.width * scale), round(atlas.height * scale)]
    return {"size": size, "shapes": shapes}


def _path(ring: Float[np.ndarray, "vertex 2"]) -> str:
    points = np.rint(ring).astype(int)
    steps = np.diff(points, axis=0)
    steps = steps[steps.any(axis=1)]
    if len(steps) < 2:
        return ""
    return f"M{points[0, 0]} {points[0, 1]}l{' '.join(map(str, steps.ravel().tolist()))}z"
