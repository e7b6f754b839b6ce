"""The adaptive method on the host, for `detect` and `init_calibrated`."""

import warnings
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from posstend_jax.charts.cusum import Direction
from posstend_jax.charts.monitor import Progress
from posstend_jax.methods.adaptive import blocks
from posstend_jax.methods.adaptive.background.filter import Observation
from posstend_jax.methods.adaptive.calibration import (
    Calibration,
    Typical,
    calibrate,
    compile_ahead,
)
from posstend_jax.methods.adaptive.model import Period, learned_from
from posstend_jax.methods.adaptive.options import Settings, harmonics, make_settings, zones_of
from posstend_jax.methods.adaptive.placement import placed_like
from posstend_jax.methods.adaptive.stream import State, last_population
from posstend_jax.methods.assessment import Assessment
from posstend_jax.methods.geography import Geography, check_geography, renumbered
from posstend_jax.methods.season import Season, find_season, season_frequency
from posstend_jax.notices import PosstendWarning
from posstend_jax.simulation.batches import check_count
from posstend_jax.simulation.devices import mesh_set_aside, to_host
from posstend_jax.simulation.run_lengths import check_arl0
from posstend_jax.tensor.counts import Counts, check_baseline, check_counts


class _Order(NamedTuple):
    """An order of the categories and of the locations."""

    categories: np.ndarray
    locations: np.ndarray

    def read(self, data: Counts, times: np.ndarray) -> Observation:
        """Some periods in this order, as (time, category, location)."""

        def take(array: np.ndarray) -> np.ndarray:
            rows = array[..., times].reshape(len(self.locations), len(self.categories), -1).T
            rows = rows[:, self.categories][:, :, self.locations]
            return np.ascontiguousarray(rows, bool if array.dtype == bool else np.float32)

        arrays = data.counts, data.population, data.suppressed, data.excluded
        return Observation._make(map(take, arrays))

    def undo(self, rows: np.ndarray) -> np.ndarray:
        """From (time, category, location) back to the user's order and axes."""
        return rows[:, np.argsort(self.categories)][:, :, np.argsort(self.locations)].T


def _given_order(data: Counts) -> _Order:
    return _Order(np.arange(data.counts[0, ..., 0].size), np.arange(len(data.counts)))


def _learned_from(data: Counts, baseline: int) -> tuple[np.ndarray, np.ndarray]:
    """The baseline's counts and populations as (location, category, time); 0 where unknown."""
    first = data.first(baseline)
    arrays = learned_from(Observation._make((*first[:3], first.excluded)), np)
    counts, people = (array.reshape(len(array), -1, baseline) for array in arrays)
    return counts, people


def _canonical_order(counts: np.ndarray, people: np.ndarray) -> _Order:
    """An order that depends on the baseline alone, so that rounding and the limit do too."""
    timing = (counts * np.sqrt(np.arange(2, counts.shape[-1] + 2))).sum(-1)
    keys = np.stack([people.sum(-1, dtype=float), timing, counts.sum(-1, dtype=float)])
    categories = np.lexsort(np.sort(keys, axis=1).sum(1))
    keys = keys[..., categories]
    return _Order(categories, np.lexsort([*keys[0].T, *keys[1].T, keys[2].sum(1)]))


def _own_seed(seed: int, counts: np.ndarray) -> int:
    """A seed for this baseline alone, so that tables do not share one Monte Carlo error."""
    totals = counts.sum((0, 1), dtype=float).round().astype(np.uint64)
    return int(np.random.SeedSequence([seed, *totals.tolist()]).generate_state(1)[0] >> 2)


class _Run:
    """One table on its way through the method, in float32 on the default device."""

    def __init__(
        self,
        data: Counts,
        baseline: int,
        direction: Direction,
        lambdas: ArrayLike | None,
        season: Season,
        seed: int,
        geography: Geography | None,
    ) -> None:
        check_count("seed", seed, 0)
        counts, people = _learned_from(data, baseline)
        frequency = season_frequency(season)
        if frequency is None:
            cases, exposure = (array.reshape(-1, baseline).T for array in (counts, people))
            frequency = float(find_season(cases, exposure, np))
        waves = harmonics(frequency, baseline)
        self.settings = make_settings(lambdas, direction, waves, data.suppressed_below, np.float32)
        self.data, self.baseline, self.frequency = data, baseline, frequency
        self.order, self.seed = _canonical_order(counts, people), _own_seed(seed, counts)
        self._totals = [array.sum(-1, dtype=float).astype(np.float32) for array in (counts, people)]
        self.nearest = zones_of(geography, self.order.locations)
        self._sums, self._freedom = np.zeros((3, *counts.shape[1::-1])), np.zeros(0)

    def settings_in(self, order: _Order) -> Settings:
        """The settings, for series in this order."""
        if self.nearest is None:
            return self.settings
        return self.settings._replace(nearest=renumbered(self.nearest, order.locations))

    def results(self, order: _Order) -> Iterator[blocks.Block]:
        """Every period's results, with the series in this order."""
        return blocks.run(
            partial(order.read, self.data),
            [total.T[np.ix_(*order)] for total in self._totals],
            self.data.counts.shape[-1],
            self.baseline,
            self.settings_in(order),
        )

    def noted_results(self) -> Iterator[blocks.Block]:
        """The results in the canonical order, of which it keeps what the limit needs."""
        with ThreadPoolExecutor(1) as pool:
            pool.submit(compile_ahead, self._sums.shape[1:], self.settings_in(self.order))
            for block in self.results(self.order):
                if block.periods.start < self.baseline:
                    scored = block.results.scored
                    weight = (scored.information > 0) * 1.0
                    parts = 1, scored.expected, scored.noise
                    self._sums += [(weight * part).sum(0) for part in parts]
                    self._freedom = scored.freedom[-1]
                yield block

    def calibrate(self, arl0: float, drift: float, progress: Progress | None) -> Calibration:
        """Simulate the limit from the blocks that were noted."""
        mean, spread = self._sums[1:] / np.maximum(self._sums[0], 1)
        if not mean.any():
            mean += 1 / self.baseline
        parts = mean, np.maximum(spread, 1), self._freedom
        typical = Typical._make(part.astype(np.float32) for part in parts)
        return calibrate(typical, self.settings_in(self.order), arl0, drift, self.seed, progress)


def _cell_results(period: Period, times: slice, settings: Settings) -> dict:
    """An `Assessment`'s fields that have a value in each cell, as (time, category, location)."""
    scored, verdict = period.scored, period.verdict
    # The decomposition's closed form: the fitted mean is the background, clipped to the count.
    reach = settings.lambdas.min() * scored.sd
    low = scored.cases - reach if settings.signs[0] > 0 else 0
    high = scored.cases + reach if settings.signs[-1] < 0 else np.inf
    mean = np.maximum(scored.expected, 1e-20)
    results = {
        "expected": scored.expected,
        "sd": scored.sd,
        "score": scored.score + scored.blank,
        "p_value": special.ndtr(-scored.ends[:, 0].astype(float)) + scored.blank,
        "evidence": verdict.evidence,
        "since": np.arange(times.start, times.stop, dtype=np.int32)[:, None, None]
        + 1
        - verdict.age,
        "effect": (scored.information > 0)
        * np.log(np.maximum(np.clip(mean, low, high), 1e-20) / mean),
    }
    if verdict.cover is not None:
        results["cover"] = verdict.cover
    if settings.signs[-1] < 0:
        falls = special.ndtr(scored.ends[:, 1].astype(float)) + scored.blank
        both = 2 * np.minimum(falls, results["p_value"])
        results["p_directed"] = both if settings.signs[0] > 0 else falls
    return results


@mesh_set_aside()
def assess_adaptive(
    data: Counts,
    baseline: int,
    *,
    arl0: float,
    seed: int,
    drift: float,
    direction: Direction,
    lambdas: ArrayLike | None,
    season: Season,
    progress: Progress | None,
    geography: Geography | None,
) -> Assessment:
    """Run the adaptive method over checked counts."""
    check_arl0(arl0)
    run, shape = (
        _Run(data, baseline, direction, lambdas, season, seed, geography),
        data.counts.shape,
    )
    cells: dict[str, np.ndarray] = {}
    scattered = np.zeros(shape[-1])
    statistic, by_category = (
        np.zeros(shape[-1]),
        np.zeros((3, len(run.order.categories), shape[-1])),
    )
    for block in run.noted_results():
        times, scored = block.periods, block.results.scored
        for name, rows in _cell_results(block.results, times, run.settings).items():
            dtype = {"since": np.int32, "effect": np.float32, "cover": np.float32}.get(name, float)
            whole = cells.setdefault(name, np.empty(shape, dtype))
            whole[..., times] = run.order.undo(rows).reshape(*shape[:-1], -1)
        statistic[times], scattered[times] = (
            block.results.verdict.statistic,
            block.results.verdict.scattered,
        )
        totals = np.stack([scored.calm_count, scored.calm_exposure, scored.shortfall])[..., 0]
        by_category[:, run.order.categories, times] = totals.transpose(0, 2, 1)

    calibration = run.calibrate(arl0, drift, progress)
    return Assessment(
        **{"p_directed": cells["p_value"], **cells},
        statistic=statistic - calibration.centre,
        limit=calibration.limit,
        p_lasting=None,
        shared_count=by_category[0],
        shared_exposure=by_category[1],
        shortfall=by_category[2],
        scattered=scattered,
        nearest=run.nearest,
        season=round(1 / run.frequency, 5) if run.frequency else None,
        settings={
            "lambdas": np.asarray(run.settings.lambdas).tolist(),
            "centre": calibration.centre,
        },
        warnings=(calibration.warning,) if calibration.warning else (),
    )


def _on_host(given: Any) -> Any:
    return to_host(given) if isinstance(given, jax.Array) else given


@mesh_set_aside()
def init_calibrated(
    counts: ArrayLike,
    population: ArrayLike | None = None,
    *,
    arl0: float = 50,
    seed: int = 0,
    drift: float = 0.5,
    direction: Direction = "up",
    lambdas: ArrayLike | None = None,
    season: Season = "auto",
    suppressed_below: int | None = None,
    suppressed: ArrayLike | None = None,
    progress: Progress | None = None,
    exclude: ArrayLike | None = None,
    coordinates: ArrayLike | None = None,
    neighbours: Any = None,
) -> State:
    """`init`, with the chart calibrated as `detect` would: `step` then raises the same alarms.

    It runs on the host and checks the values. The arguments are those of `detect`.
    """
    check_arl0(arl0)
    cases, people, hidden, excluded = map(_on_host, (counts, population, suppressed, exclude))
    data = check_counts(cases, people, suppressed_below, hidden, exclude=excluded)
    baseline = data.counts.shape[-1]
    check_baseline(baseline, data, monitored=0)
    geography = check_geography(coordinates, neighbours, len(data.counts))
    run = _Run(data, baseline, direction, lambdas, season, seed, geography)
    for _ in run.noted_results():
        pass
    centre, limit, warning = run.calibrate(arl0, drift, progress)
    for caution in filter(None, (*(geography.warnings if geography else ()), warning)):
        warnings.warn(caution, PosstendWarning, stacklevel=2)
    order = _given_order(data)
    (last,) = deque(run.results(order), maxlen=1)
    people = jax.jit(last_population)(order.read(data, np.arange(baseline)).population)
    chart = np.array([0, limit, drift, centre], np.float32)
    state = jax.device_get(State._make((last.state, *chart, run.settings_in(order), people)))
    return jax.tree.map(jnp.asarray, placed_like(state, counts))
