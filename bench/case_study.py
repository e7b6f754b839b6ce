"""The paper's case study, with every method, on an annual NNDSS table that is not the paper's.

`python -m bench.case_study [DIR]` prints its table, and draws the paper's figures into DIR.
"""

import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from posstend_jax.notices import PosstendWarning
from posstend_jax.report import palette, plot_chart, plot_overview
from posstend_jax.report.canvas import draw_atlas, label_times, tidy
from posstend_jax.report.outlines import find_atlas
from posstend_jax.results import TableDetection, detect_table
from posstend_jax.study import (
    apply_monitor,
    dbs_pca_monitor,
    fit_logistic,
    logistic_curve,
    nmc_scan_monitor,
    state_zones,
    t2_monitor,
    yps_ssd_monitor,
    zq_lasso_monitor,
)
from posstend_jax.tables import Table, read_table

FILE = Path(__file__).resolve().parents[2] / "shared" / "data" / "nndss_annual.csv"
BASELINE_END = "2006"
# Cryptosporidiosis at 5 to 90 times the years on either side.
SPIKES = (("Utah", "2007"), ("Texas", "2008"), ("Arizona", "2016"))
DISEASE = "Cryptosporidiosis"
MAPPED_YEAR, MAPPED_CELLS = "2016", 10

# A method's alarms and evidence in the monitored years.
Verdict = tuple[np.ndarray, np.ndarray | None]


def run_methods(table: Table, paper: TableDetection) -> dict[str, Verdict]:
    """Every method, given the paper's result."""
    baseline, results = paper.baseline, {}
    adaptive = detect_table(table, baseline_end=BASELINE_END)
    for method, found in (("paper", paper.detection), ("adaptive", adaptive.detection)):
        results[method] = found.alarm[baseline:], found.evidence[..., baseline:]
    for method, monitor in {
        "nmc-scan": nmc_scan_monitor(state_zones(table.locations)),
        "yps-ssd": yps_ssd_monitor(),
        "zq-lasso": zq_lasso_monitor(),
        "dbs-pca": dbs_pca_monitor(),
        "t2": t2_monitor(),
    }.items():
        run = apply_monitor(monitor, table.counts, table.population, baseline=baseline)
        results[method] = run.alarm, run.evidence
    return results


def spike_rank(table: Table, evidence: np.ndarray, state: str) -> str:
    """The place of a state's spike among one year's cells; a range where cells tie."""
    own = evidence[table.locations.index(state), table.categories.index(DISEASE)]
    first, last = np.sum(evidence > own) + 1, np.sum(evidence >= own)
    return str(first) if first == last else f"{first} to {last}"


def plot_populations(table: Table, states: tuple[str, ...] = ("Alabama", "Georgia")) -> Figure:
    """The populations of the paper's two states, and the logistic curves fitted to them."""
    figure, axes = plt.subplots(1, len(states), figsize=(9, 3), layout="constrained")
    population = np.broadcast_to(table.population, table.counts.shape)
    for ax, state in zip(axes, states, strict=True):
        millions = population[table.locations.index(state), 0] / 1e6
        ax.plot(millions, "o", color=palette.INK, markersize=4, label="census estimate")
        curve = logistic_curve(fit_logistic(millions), len(millions))
        ax.plot(curve, color=palette.EXPECTED, label="logistic curve")
        ax.set_title(f"{state}, in millions", loc="left")
        label_times(tidy(ax), table.times)
    axes[0].legend(frameon=False)
    return figure


def plot_maps(table: Table, verdicts: dict[str, Verdict], baseline: int) -> Figure:
    """A row for each disease: one year's cases, then the cells that each method ranks highest."""
    year, atlas = table.times.index(MAPPED_YEAR), find_atlas(table.locations)
    atlas = atlas._replace(outlines=[o for o in atlas.outlines if o.location is not None])
    ranked = {name: e[..., year - baseline] for name, (_, e) in verdicts.items() if e is not None}
    rows, columns = len(table.categories), 1 + len(ranked)
    figure, axes = plt.subplots(
        rows, columns, figsize=(2.3 * columns, 1.7 * rows), layout="constrained"
    )
    marks = ListedColormap(["#eef0f3", palette.ALARM]), Normalize(0, 1)
    for row, disease in enumerate(table.categories):
        cases = table.counts[:, row, year]
        draw_atlas(axes[row, 0], atlas, cases, plt.get_cmap("Blues"), font_size=5)
        axes[row, 0].set_title(f"{disease}: up to {np.nanmax(cases):,.0f}", fontsize=9)
        for ax, (name, evidence) in zip(axes[row, 1:], ranked.items(), strict=True):
            highest = evidence >= np.sort(np.nan_to_num(evidence), axis=None)[-MAPPED_CELLS]
            draw_atlas(ax, atlas, highest[:, row].astype(float), *marks, font_size=5)
            ax.set_title("" if row else name, fontsize=10)
    figure.suptitle(f"Cases in {MAPPED_YEAR}, and each method's {MAPPED_CELLS} strongest cells")
    return figure


def save_figures(paper: TableDetection, verdicts: dict[str, Verdict], folder: Path) -> None:
    """The views of the data, the fitted populations, the control chart and the maps."""
    plt.switch_backend("agg")
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in {
        "data": plot_overview(paper.table),
        "populations": plot_populations(paper.table),
        "chart": plot_chart(paper).figure,
        "maps": plot_maps(paper.table, verdicts, paper.baseline),
    }.items():
        figure.savefig(folder / f"{name}.png", dpi=90)
    print(f"\nThe figures are in {folder}.")


def main() -> None:
    if not FILE.exists():
        sys.exit("This benchmark reads nndss_annual.csv from ../shared/data, which is absent.")
    warnings.simplefilter("ignore", PosstendWarning)
    table = read_table(FILE)
    paper = detect_table(table, baseline_end=BASELINE_END, method="paper")
    verdicts, years = run_methods(table, paper), table.times[paper.baseline :]
    print(f"{table.extent}; baseline to {BASELINE_END}. Ranks are among that year's cells.\n")
    ranks = " | ".join(f"rank of {state} {year}" for state, year in SPIKES)
    print(f"| method | first alarm | years with an alarm, of {len(years)} | {ranks} |")
    print("| --- " * (3 + len(SPIKES)) + "|")
    for method, (alarm, evidence) in verdicts.items():
        places = [
            "-" if evidence is None else spike_rank(table, evidence[..., years.index(year)], state)
            for state, year in SPIKES
        ]
        first = years[alarm.argmax()] if alarm.any() else "none"
        print(f"| `{method}` | {first} | {alarm.sum()} | {' | '.join(places)} |")
    share = paper.cells["hotspot"].mean()
    print(f"\n`paper` reports {len(paper.hotspots)} cells, {share:.1%} of those monitored.")
    save_figures(paper, verdicts, Path(sys.argv[1] if len(sys.argv) > 1 else "out/case-study"))


if __name__ == "__main__":
    main()
