"""`detect`: counts in, alarms and hot-spots out."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from posstend_jax.charts.cusum import Direction, restarting_chart, signs_of
from posstend_jax.charts.monitor import Progress
from posstend_jax.detection import diagnostics
from posstend_jax.detection.clusters import add_members, find_clusters
from posstend_jax.detection.events import Shifts, find_events
from posstend_jax.detection.localisation import USUAL_RATE, Threshold, check_cutoff, localise
from posstend_jax.detection.result import Detection
from posstend_jax.detection.shifts import category_shifts
from posstend_jax.methods.adaptive.assess import assess_adaptive
from posstend_jax.methods.geography import check_geography
from posstend_jax.methods.season import Season
from posstend_jax.notices import PosstendWarning
from posstend_jax.simulation.batches import check_count
from posstend_jax.tensor.counts import Labels, check_baseline, check_counts


def detect(
    counts: ArrayLike,
    population: ArrayLike | None = None,
    baseline: int = 15,
    method: Literal["adaptive", "paper"] = "adaptive",
    arl0: float = 50,
    seed: int = 0,
    *,
    threshold: Threshold = "fdr",
    cutoff: float | None = None,
    direction: Direction = "up",
    drift: float = 0.5,
    lambdas: ArrayLike | None = None,
    season: Season = "auto",
    suppressed_below: int | None = None,
    suppressed: ArrayLike | None = None,
    background: Sequence[ArrayLike | None] | None = None,
    hotspot: Sequence[ArrayLike | None] | None = None,
    residual: Literal["raw", "pearson"] = "raw",
    labels: Labels | None = None,
    progress: Progress | None = None,
    exclude: ArrayLike | None = None,
    min_cases: int = 1,
    coordinates: ArrayLike | None = None,
    neighbours: Any = None,
    published: bool = False,
) -> Detection:
    """Find the periods in which a local rate rose, and the cells responsible.

    Args:
        counts: Locations first, time last, any number of category axes between. NaN is missing.
        population: Broadcasts against `counts`. None compares counts instead of rates.
        baseline: How many periods at the start to learn from and not monitor; at least 4.
        method: "adaptive" works a period at a time from past data alone, with a level for each
            series and overdispersion. "paper" fits smooth bases to the whole tensor at once.
        arl0: Monitored periods for each false alarm, on average.
        seed: For the simulation that sets the control limit.
        threshold: How the cells of an alarm are chosen. "fdr" controls the false discovery rate.
            The paper's rules are "hard" and "soft", on the estimated log rate ratio, and
            "largest", the cells where it is largest. "order" takes those of highest evidence.
        cutoff: The false discovery rate (default 0.05), the least log rate ratio (default 0), or
            the number of cells (default 10).
        direction: Watch for rises, falls or both. `p_value` is the upper tail in any case.
        drift: What the CUSUM subtracts each period. Smaller suits weaker, longer hot-spots.
        lambdas: The sizes of excess to look for, in standard deviations. For the paper's method,
            the penalties, in counts.
        season: Periods in a seasonal cycle, None for no season, or "auto" to look in the baseline.
        suppressed_below: Counts from 1 to below this were withheld at source, and are NaN.
        suppressed: Which NaNs those are. By default all, except in wholly missing periods.
        background: The paper's method only: a basis for each mode, as in `decompose`.
        hotspot: The paper's method only: a hot-spot basis for each mode, as in `decompose`.
        residual: The paper's method only: the residual in its statistic.
        labels: A name for each index of each axis, to name cells in error messages.
        progress: Called as `progress(done, total)` while the limit is simulated.
        exclude: True in the cells of known outbreaks, which are judged but never learned from.
            It broadcasts against `counts`, so one value a period excludes whole periods.
        min_cases: A hot-spot needs at least this many cases, or for a fall this many expected. It
            does not change the alarms.
        coordinates: A point for each location, (locations, 2) on a plane or (locations, 3) on a
            globe, so that clusters of near locations are looked for too. NaN is unknown.
        neighbours: (locations, locations), dense or `scipy.sparse`, true where two touch. Clusters
            then follow borders, with or without `coordinates`.
        published: The paper's method only: keep its splines and Poisson counts where the baseline
            shows that they do not fit. Giving `lambdas`, `background` or `hotspot` does so too.

    Raises:
        ValueError: On bad input, naming the cell or the setting.

    >>> import numpy as np, posstend_jax as ps
    >>> counts = np.random.default_rng(0).poisson(20, size=(20, 4, 60))
    >>> counts[3, 1, 50] += 40
    >>> result = ps.detect(counts, baseline=40)
    >>> np.argwhere(result.hotspot[..., 50]).tolist()
    [[3, 1]]
    """
    if method not in ("adaptive", "paper"):
        raise ValueError(f"method must be 'adaptive' or 'paper', not {method!r}")
    if method == "adaptive" and not (
        background is hotspot is None and residual == "raw" and not published
    ):
        raise ValueError("background, hotspot, residual and published apply only to method='paper'")
    if not 0 <= drift < math.inf:
        raise ValueError(f"drift must be a finite number of at least 0, not {drift}")
    signs, cutoff = signs_of(direction), check_cutoff(threshold, cutoff)
    check_count("min_cases", min_cases, 1)
    data = check_counts(counts, population, suppressed_below, suppressed, labels, exclude)
    check_baseline(baseline, data)
    baseline = int(baseline)
    geography = check_geography(
        coordinates, neighbours, len(data.counts), labels[0] if labels else None
    )

    common = {"arl0": arl0, "seed": seed, "drift": drift, "direction": direction}
    options = {**common, "lambdas": lambdas, "season": season, "progress": progress}
    if method == "adaptive":
        found = assess_adaptive(data, baseline, geography=geography, **options)
    else:
        from posstend_jax.methods.paper.assess import assess_paper  # It loads the solvers.

        model = {"background": background, "hotspot": hotspot, "residual": residual}
        known = {"coordinates": geography and geography.on_a_plane(), "exclude": data.excluded}
        found = assess_paper(data, baseline, published=published, **model, **known, **options)

    monitored = np.arange(data.counts.shape[-1]) >= baseline
    statistic = np.where(monitored, found.statistic, 0.0).astype(float)
    if not np.isfinite(statistic).all():
        raise ValueError(
            f"the statistic of period {np.argmin(np.isfinite(statistic))} could not be computed; "
            "check that its counts and populations are on the same scale as the rest"
        )
    chart = restarting_chart(statistic - drift, found.limit)
    alarm = chart > found.limit
    reported, effect = localise(found, data.counts, alarm, baseline, threshold, cutoff, min_cases)
    rate = cutoff if threshold == "fdr" else USUAL_RATE
    clusters = find_clusters(found, data.counts, alarm, reported, min(rate, USUAL_RATE), min_cases)
    if threshold == "fdr":
        add_members(found, data.counts, clusters, min_cases, reported, effect)

    ratio, p_rise = category_shifts(found.shared_count, found.shared_exposure, found.season)
    p_shift = np.min([p_rise if sign > 0 else 1 - p_rise for sign in signs], axis=0)
    flagged = monitored & (p_shift * len(signs) * len(ratio) < 1 / arl0)

    shifts = Shifts(ratio, p_shift, flagged)
    events = find_events(
        found, data.counts, baseline, alarm, reported, clusters, shifts, signs, min_cases
    )

    fit = diagnostics.baseline_fit(data.first(baseline), found)
    cautions = (
        *diagnostics.cautions(data, baseline, fit, method),
        *diagnostics.incomplete_periods(found, data.counts.shape, baseline, labels),
        *(geography.warnings if geography else ()),
        *found.warnings,
    )
    for caution in cautions:
        warnings.warn(caution, PosstendWarning, stacklevel=2)
    return Detection(
        alarm=alarm,
        statistic=statistic,
        cusum=chart,
        limit=found.limit,
        expected=found.expected,
        sd=found.sd,
        score=found.score,
        p_value=found.p_value,
        evidence=found.evidence,
        since=found.since,
        hotspot=reported,
        effect=effect,
        shift_ratio=ratio.reshape(data.counts.shape[1:]),
        shift_flagged=flagged.reshape(data.counts.shape[1:]),
        baseline_fit=fit,
        settings={
            "method": method,
            "baseline": baseline,
            "arl0": float(arl0),
            "seed": int(seed),
            "threshold": threshold,
            "cutoff": cutoff,
            "direction": direction,
            "drift": float(drift),
            "season": found.season,
            "suppressed_below": data.suppressed_below or None,
            "min_cases": int(min_cases),
            "excluded_cells": int(np.count_nonzero(data.excluded)),
            "geography": [
                name
                for name, given in (("coordinates", coordinates), ("neighbours", neighbours))
                if given is not None
            ],
            **found.settings,
        },
        warnings=(*cautions, diagnostics.LOOKS_AHEAD) if method == "paper" else cautions,
        events=events,
    )
