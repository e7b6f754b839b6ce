"""The report's figures as Matplotlib plots, for notebooks and papers."""

import math

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure

from posstend_jax.report import palette
from posstend_jax.report.canvas import draw_atlas, label_times, literal, new_axes, tidy
from posstend_jax.report.outlines import find_atlas
from posstend_jax.report.ranking import concern, distinct_series, leading_cells, leading_period
from posstend_jax.results import TableDetection
from posstend_jax.tables import Table
from posstend_jax.tables.places.shapes import GeoJSON
from posstend_jax.wording import in_period, listed

_COLOURS = ListedColormap(palette.SCORE_COLOURS).with_extremes(bad=palette.MISSING)
_CLASSES = BoundaryNorm(palette.SCORE_EDGES, len(palette.SCORE_COLOURS), extend="both")


def plot_chart(result: TableDetection, *, ax: Axes | None = None) -> Axes:
    """The control chart: the CUSUM of each monitored period, its limit and its alarms."""
    ax = ax or new_axes(8, 3)
    detection, times = result.detection, np.arange(result.baseline, len(result.table.times))
    alarms = np.flatnonzero(detection.alarm)
    marker = "." if len(times) <= 60 else ""
    ax.plot(times, detection.cusum[times], color=palette.INK, marker=marker, label="CUSUM")
    ax.axhline(detection.limit, color=palette.ALARM, linestyle="--", linewidth=1, label="limit")
    ax.plot(alarms, detection.cusum[alarms], "o", color=palette.ALARM, label="alarm")
    if detection.cusum.max() > 12 * detection.limit > 0:
        ax.set_yscale("symlog", linthresh=detection.limit)
    ax.set_ylim(bottom=0)
    ax.set_title("Control chart", loc="left")
    ax.legend(frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 0.97))
    label_times(ax, result.table.times)
    return tidy(ax)


def plot_series(
    result: TableDetection, location: str, category: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """One series: observed against expected, in a band of two standard deviations.

    The baseline is shaded and hot-spots are marked. A table with one category needs none named.
    """
    table = result.table
    if category is None and len(table.categories) > 1:
        raise ValueError(f"Name a category: one of {listed(table.categories)}.")
    i = _find("location", location, table.locations)
    j = 0 if category is None else _find("category", category, table.categories)
    ax = ax or new_axes(8, 3)
    _draw_series(ax, result, i, j)
    ax.legend(frameon=False, loc="upper left")
    return ax


def plot_hotspots(result: TableDetection, *, most: int = 6) -> Figure:
    """`plot_series` for the strongest hot-spots; with none, for the most unusual series."""
    _check_most(most)
    series = distinct_series(leading_cells(result, most * len(result.table.times)))[:most]
    columns = max(1, min(3, len(series)))
    rows = max(1, math.ceil(len(series) / columns))
    figure = plt.figure(figsize=(3.8 * columns, 2.5 * rows), layout="constrained")
    for index, (i, j) in enumerate(series):
        _draw_series(figure.add_subplot(rows, columns, index + 1), result, i, j, ticks=3)
    if not result.detection.hotspot.any():
        figure.suptitle("No hot-spots; the most unusual series")
    return figure


def plot_heatmap(
    result: TableDetection, time: str | None = None, *, most: int = 60, ax: Axes | None = None
) -> Axes:
    """One period's scores by location and category, with a dot on each hot-spot.

    Args:
        result: What `detect_table` returned.
        time: A period's label; by default that of the strongest hot-spot.
        most: How many locations to draw. The most unusual are kept, in the table's order.
        ax: Where to draw.
    """
    _check_most(most)
    table, t = result.table, _period(result, time)
    score, hot = result.detection.score[..., t], result.detection.hotspot[..., t]
    kept = np.sort(np.lexsort((-concern(result, score).max(axis=1), ~hot.any(axis=1)))[:most])
    ax = ax or new_axes(max(5, 3 + 0.17 * len(kept)), 2.2 + 0.25 * len(table.categories))
    image = ax.imshow(np.clip(score[kept].T, -99, 99), _COLOURS, _CLASSES, aspect="auto")
    ax.plot(*np.nonzero(hot[kept]), "o", color=palette.INK, markeredgecolor="white", markersize=5)
    names = [literal(table.locations[i]) for i in kept]
    ax.set_xticks(range(len(kept)), names, rotation=90, fontsize=8)
    ax.set_yticks(range(len(table.categories)), map(literal, table.categories), fontsize=8)
    share = "" if len(kept) == len(score) else f", {len(kept)} of {len(score):,} locations"
    ax.set_title(f"Scores {in_period(literal(table.times[t]), table.unit)}{share}", loc="left")
    ax.figure.colorbar(image, ax=ax, label="score", pad=0.01)
    return ax


def plot_map(
    result: TableDetection,
    time: str | None = None,
    category: str | None = None,
    *,
    geojson: GeoJSON | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One period's scores on a map, with hot-spots outlined.

    Args:
        result: What `detect_table` returned.
        time: A period's label; by default that of the strongest hot-spot.
        category: By default, each location shows its most unusual category.
        geojson: The map, as for `write_report`. US states need none.
        ax: Where to draw.
    """
    table, t = result.table, _period(result, time)
    atlas = find_atlas(table.locations, geojson, result.geography)
    if atlas is None:
        raise ValueError("No map is known for these locations. Pass geojson=, or use plot_heatmap.")
    score, hot = result.detection.score[..., t], result.detection.hotspot[..., t]
    if category is None:
        shown = np.lexsort((concern(result, score), hot), axis=1)[:, -1]
    else:
        shown = _find("category", category, table.categories)
    cells = (np.arange(len(score)), shown)
    ax = ax or new_axes(6.5, 4.3)
    shapes = draw_atlas(ax, atlas, np.clip(score[cells], -99, 99), _COLOURS, _CLASSES, hot[cells])
    subject = "Scores" if category is None else literal(category)
    ax.set_title(f"{subject} {in_period(literal(table.times[t]), table.unit)}", loc="left")
    ax.figure.colorbar(shapes, ax=ax, label="score", shrink=0.7)
    return ax


def plot_overview(table: Table | TableDetection, *, geojson: GeoJSON | None = None) -> Figure:
    """Total counts by category, by location and by time, as in the paper's first look at its data.

    Locations are a map where one is known, and otherwise bars. Bars show the 20 largest totals.
    """
    known = table.geography if isinstance(table, TableDetection) else None
    table = table.table if isinstance(table, TableDetection) else table
    atlas = find_atlas(table.locations, geojson, known)
    figure, (categories, places, times) = plt.subplots(
        1, 3, figsize=(14, 3.8), layout="constrained"
    )
    _draw_bars(categories, table.categories, _total(table, (0, 2)))
    if atlas is None:
        _draw_bars(places, table.locations, _total(table, (1, 2)))
    else:
        shapes = draw_atlas(places, atlas, _total(table, (1, 2)), plt.get_cmap("Blues"))
        figure.colorbar(shapes, ax=places, shrink=0.7)
    times.plot(_total(table, (0, 1)), color=palette.EXPECTED)
    times.set_ylim(bottom=0)
    label_times(tidy(times), table.times, ticks=4)
    for ax, name in ((categories, "category"), (places, "location"), (times, table.unit)):
        ax.set_title(f"Total by {name}", loc="left")
    return figure


def _draw_series(ax: Axes, result: TableDetection, i: int, j: int, ticks: int = 6) -> None:
    table, detection = result.table, result.detection
    count, expected, sd = table.counts[i, j], detection.expected[i, j], detection.sd[i, j]
    times, hot = np.arange(len(count)), np.flatnonzero(detection.hotspot[i, j])
    low, high = np.maximum(expected - 2 * sd, 0), expected + 2 * sd
    ax.axvspan(-0.5, result.baseline - 0.5, color=palette.BASELINE, zorder=0)
    ax.fill_between(times, low, high, color=palette.BAND, linewidth=0)
    ax.plot(expected, color=palette.EXPECTED, linewidth=1, label="expected")
    size = 4 if len(times) <= 60 else 1
    ax.plot(count, ".-", color=palette.INK, linewidth=1, markersize=size, label="observed")
    ax.plot(hot, count[hot], "o", color=palette.ALARM, label="hot-spot")
    # A vague forecast has a wide band, which must not flatten the counts.
    highest, band = (np.nanmax([1, *values]) for values in ([*count, *expected], high))
    ax.set_xlim(-0.5, len(times) - 0.5)
    ax.set_ylim(0, np.clip(band, 1.06 * highest, max(1.3 * highest, 3)))
    name = table.series_name(table.locations[i], table.categories[j])
    ax.set_title(literal(name, 48), loc="left", fontsize=10)
    label_times(tidy(ax), table.times, ticks)


def _draw_bars(ax: Axes, labels: tuple[str, ...], totals: np.ndarray) -> None:
    order = np.argsort(-totals, kind="stable")[:20][::-1]
    ax.barh(range(len(order)), totals[order], color=palette.EXPECTED)
    ax.set_yticks(range(len(order)), [literal(labels[i]) for i in order], fontsize=8)
    ax.locator_params(axis="x", nbins=4)
    tidy(ax)


def _total(table: Table, axes: tuple[int, int]) -> np.ndarray:
    unknown = np.isnan(table.counts).all(axis=axes)
    return np.where(unknown, np.nan, np.nansum(table.counts, axis=axes))


def _period(result: TableDetection, time: str | None) -> int:
    return leading_period(result) if time is None else _find("period", time, result.table.times)


def _find(kind: str, label: str, labels: tuple[str, ...]) -> int:
    if str(label) not in labels:
        raise ValueError(f"The table has no {kind} {label!r}. It has {listed(labels)}.")
    return labels.index(str(label))


def _check_most(most: int) -> None:
    if most < 1:
        raise ValueError(f"most must be at least 1, not {most}.")
