"""The report: one HTML file that needs no network."""

import base64
import hashlib
import math
import os
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from posstend_jax.report import palette
from posstend_jax.report.events import listed_events, opening_event
from posstend_jax.report.outlines import find_atlas
from posstend_jax.report.payload import build_payload, clip
from posstend_jax.report.ranking import leading_cells
from posstend_jax.report.settings import input_rows, setting_rows
from posstend_jax.results import TableDetection
from posstend_jax.results.writing import write_together
from posstend_jax.tables.places.shapes import GeoJSON
from posstend_jax.wording import amount, counted, in_period, listed, multiple

MOST_ROWS = 500
NEAR_MISSES = 6
MOST_CHANGES = 30
_SCRIPTS = ("drawing", "search", "tables", "timeplot", "maps", "hotspots", "places", "events")


def write_report(
    result: TableDetection, path: str | os.PathLike[str], *, geojson: GeoJSON | None = None
) -> None:
    """Write a result as one offline HTML page. An earlier file is replaced whole or not at all.

    Args:
        result: What `detect_table` returned.
        path: The file to write. Its folder is made if need be.
        geojson: A map, as a path or a parsed FeatureCollection. Features are joined to locations
            by whichever id or property names the most of them. By default, the map or the points
            that `detect_table` was given. US states need none.

    Raises:
        ValueError: If the map cannot be read, or names none of the locations.
    """
    path = Path(path)
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name the file, such as {path / 'report.html'}.")
    page = render_report(result, geojson=geojson).encode(errors="replace")
    write_together(path.parent, {path.name: lambda file: file.write(page)})


def render_report(result: TableDetection, *, geojson: GeoJSON | None = None) -> str:
    """The page that `write_report` writes."""
    table, detection = result.table, result.detection
    atlas = find_atlas(table.locations, geojson, result.geography)
    cells = leading_cells(result, MOST_ROWS if detection.hotspot.any() else NEAR_MISSES)
    events, drawings = listed_events(result)
    payload = build_payload(result, cells, atlas) | {
        "events": drawings,
        "event": opening_event(events),
    }
    script = "".join(_asset(f"{name}.js") for name in _SCRIPTS)
    template = _environment().get_template("report.html.jinja")
    return template.render(
        result=result,
        table=table,
        summary=result.summary,
        simulated=table.source.get("simulated", False),
        latest_observed=not np.isnan(table.counts[..., -1]).all(),
        has_categories=table.categories != ("all",),
        events=events,
        most_changes=MOST_CHANGES,
        rows=[_row(result, *cell) for cell in cells.tolist()],
        in_period=in_period,
        unmapped=[] if atlas is None else atlas.unmapped(table.locations),
        settings=setting_rows(result.summary["settings"], table.unit),
        source=input_rows(result.summary["input"]),
        payload=payload,
        palette=palette,
        style=_asset("report.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("posstend_jax.report", "assets"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters.update(amount=_amount, fixed=_fixed, clip=clip, listed=listed)
    environment.filters.update(counted=counted, sortable=_sortable, multiple=_multiple)
    return environment


def _asset(name: str) -> str:
    return (files("posstend_jax.report") / "assets" / name).read_text(encoding="utf-8")


def _row(result: TableDetection, location: int, category: int, time: int) -> dict[str, Any]:
    table, detection, cell = result.table, result.detection, (location, category, time)
    count, expected = float(table.counts[cell]), float(detection.expected[cell])
    since = int(detection.since[cell])
    return {
        "series": f"{location},{category}",
        "location": table.locations[location],
        "category": table.categories[category],
        "time": time,
        "since": since,
        "count": count,
        "expected": expected,
        "ratio": count / expected if expected > 0 else math.nan,
        "score": float(detection.score[cell]),
        "evidence": float(detection.evidence[cell]),
    }


def _known(value: float | None) -> bool:
    return value is not None and bool(np.isfinite(value))


def _amount(value: float) -> str:
    return amount(value) if _known(value) else "–"


def _multiple(value: float) -> str:
    return multiple(value) if _known(value) else "–"


def _fixed(value: float | None, decimals: int = 1) -> str:
    return f"{value:,.{decimals}f}" if _known(value) else "–"


def _sortable(value: float) -> str:
    return f"{value:.8g}" if _known(value) else ""
