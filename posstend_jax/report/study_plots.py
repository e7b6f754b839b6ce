"""The simulation study's figures."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from posstend_jax.report import palette
from posstend_jax.report.canvas import draw_atlas, literal, tidy
from posstend_jax.report.outlines import find_atlas
from posstend_jax.study import METHODS, STATES, Study
from posstend_jax.study.scenarios import CATEGORIES, DELTAS, POPULATIONS

_LINES = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#000000")
_MARKERS = "os^vDPX*"
# In the order of `planted + 2 * found`.
_VERDICTS = {
    "neither": "#eef0f3",
    "planted, not found": "#a9cbe6",
    "found, not planted": "#ee8a4c",
    "planted and found": palette.EXPECTED,
}


def plot_delays(study: Study) -> Figure:
    """ARL1 against delta for each method and population, with bars of two standard errors."""
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
    methods = list(dict.fromkeys(row.method for row in study.rows))
    styles = list(dict.fromkeys([*METHODS, *methods]))
    lines = []
    for ax, population in zip(axes, POPULATIONS, strict=True):
        lines.clear()
        for method in methods:
            rows = [r for r in study.rows if (r.method, r.population) == (method, population)]
            delta, delay, error = np.array([(r.delta, r.arl1, r.arl1_se) for r in rows]).T
            style = styles.index(method) % len(_LINES)
            look = {"color": _LINES[style], "marker": _MARKERS[style], "markersize": 4.5}
            lines.append(ax.errorbar(delta, delay, 2 * np.nan_to_num(error), lw=1.3, **look))
        ax.set_title(f"Population {population}", loc="left")
        ax.set(xticks=DELTAS, xlabel="δ, the rise in a rate of 0.2")
        ax.grid(axis="y", color=palette.RULE, linewidth=0.6)
        tidy(ax)
    axes[0].set_ylabel("ARL1, the periods to the first alarm")
    axes[1].legend(lines, [literal(method) for method in methods], frameon=False)
    return figure


def plot_found(
    study: Study, population: str = "decreasing", delta: float = 0.2, *, categories: int = 5
) -> Figure:
    """Maps of the first replicate: the planted cells, then what each method found at its alarm.

    Args:
        study: What `run_study` returned.
        population: "increasing" or "decreasing".
        delta: One of the study's.
        categories: How many of the 10 diseases to draw, a row each.
    """
    if population not in POPULATIONS or delta not in DELTAS or not 1 <= categories <= CATEGORIES:
        raise ValueError(
            f"Choose a population from {POPULATIONS}, a delta from {DELTAS}, and 1 to "
            f"{CATEGORIES} categories."
        )
    columns = {"truth": study.planted} | {
        literal(method): found
        for (method, *scenario), found in study.found.items()
        if scenario == [population, delta]
    }
    size = (max(2.3 * len(columns), 7), 1.6 * categories + 1)
    figure, axes = plt.subplots(
        categories, len(columns), figsize=size, squeeze=False, layout="constrained"
    )
    atlas = find_atlas(STATES)
    assert atlas is not None
    atlas = atlas._replace(outlines=[o for o in atlas.outlines if o.location is not None])
    colours = ListedColormap(list(_VERDICTS.values()))
    for column, (name, found) in enumerate(columns.items()):
        verdict = study.planted + 2 * found
        for row in range(categories):
            draw_atlas(
                axes[row, column], atlas, verdict[:, row], colours, Normalize(0, 3), font_size=5
            )
        hits = f"\n{(verdict == 3).sum()} of {study.planted.sum()} found"
        axes[0, column].set_title(name + (hits if column else "\n"), fontsize=10)
    for row, ax in enumerate(axes[:, 0]):
        ax.text(
            -0.04,
            0.5,
            f"Disease {row + 1}",
            transform=ax.transAxes,
            rotation=90,
            ha="right",
            va="center",
        )
    keys = [Patch(color=colour, label=name) for name, colour in _VERDICTS.items()]
    figure.legend(handles=keys[:0:-1], loc="outside lower center", ncols=3, frameon=False)
    scenario = f"population {population}, δ = {delta:g}"
    figure.suptitle(f"One replicate: {scenario}. Totals are of all 10 diseases.", fontsize=11)
    return figure
