"""The paper's case study, with every method, on an annual NNDSS table that is not the paper's."""

import sys
import warnings
from pathlib import Path

import numpy as np

from posstend_jax.notices import PosstendWarning
from posstend_jax.results import detect_table
from posstend_jax.study import (
    apply_monitor,
    dbs_pca_monitor,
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


def run_methods(table: Table, baseline: int) -> dict[str, tuple[np.ndarray, np.ndarray | None]]:
    """Each method's alarms and evidence in the monitored years."""
    results = {}
    for method in ("paper", "adaptive"):
        found = detect_table(table, baseline_end=BASELINE_END, method=method).detection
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


def main() -> None:
    if not FILE.exists():
        sys.exit("This benchmark reads nndss_annual.csv from ../shared/data, which is absent.")
    warnings.simplefilter("ignore", PosstendWarning)
    table = read_table(FILE)
    baseline = table.times.index(BASELINE_END) + 1
    years = table.times[baseline:]
    print(f"{table.extent}; baseline to {BASELINE_END}. Ranks are among that year's cells.\n")
    ranks = " | ".join(f"rank of {state} {year}" for state, year in SPIKES)
    print(f"| method | first alarm | years with an alarm, of {len(years)} | {ranks} |")
    print("| --- " * (3 + len(SPIKES)) + "|")
    for method, (alarm, evidence) in run_methods(table, baseline).items():
        places = [
            "-" if evidence is None else spike_rank(table, evidence[..., years.index(year)], state)
            for state, year in SPIKES
        ]
        first = years[alarm.argmax()] if alarm.any() else "none"
        print(f"| `{method}` | {first} | {alarm.sum()} | {' | '.join(places)} |")


if __name__ == "__main__":
    main()
