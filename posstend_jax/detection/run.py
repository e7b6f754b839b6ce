"""A table on its way through the methods and the detector: the cells, and each table of totals."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from posstend_jax.charts.cusum import signs_of
from posstend_jax.charts.monitor import Progress
from posstend_jax.detection import diagnostics
from posstend_jax.detection.detector import Arrays, ControlChart, Detector, cell_arrays, shift_ratio
from posstend_jax.detection.divisions import divisions
from posstend_jax.detection.inputs import Inputs
from posstend_jax.detection.lateness import lateness
from posstend_jax.detection.options import Options
from posstend_jax.detection.packing import Packed, time_first
from posstend_jax.detection.result import CELL_FIELDS, Detection
from posstend_jax.detection.silence import Silences
from posstend_jax.detection.totals import Adder
from posstend_jax.detection.tracker import Tracker
from posstend_jax.methods.adaptive.config import Config, for_whole_map, make_config
from posstend_jax.methods.adaptive.host import Host
from posstend_jax.methods.assessment import Assessment, Calibration, by_series, upper_tail
from posstend_jax.methods.covariates import Effects
from posstend_jax.methods.geography import Geography
from posstend_jax.methods.season import longest_outbreak, season_frequency
from posstend_jax.simulation.devices import mesh_set_aside
from posstend_jax.tensor.counts import Counts, Labels, joined
from posstend_jax.xla.interpreting import is_brief

_SHAPES = {"alarm": 1, "widespread_alarm": 1, "statistic": 1, "cusum": 1, "shift_flagged": 2}
# Beside a step of this many, that of their totals is quick enough without compiling.
_MANY_SERIES = 2**15


def in_shape(arrays: Arrays, shape: tuple[int, ...]) -> Arrays:
    """With the category axes of counts of this shape."""
    shapes = {1: shape[-1:], 2: shape[1:], 3: shape}
    return {name: array.reshape(shapes[array.ndim]) for name, array in arrays.items()}


class Run:
    """A table through the detector, which can then take more periods.

    `calibrations` from an earlier run, by the kind of division, spare their simulations. They are
    set anew if the `looks` that they allow for no longer fit the reports.
    """

    @mesh_set_aside()
    def __init__(
        self,
        inputs: Inputs,
        options: Options,
        progress: Progress | None = None,
        calibrations: Mapping[str, Calibration] | None = None,
        looks: float = 1.0,
    ) -> None:
        self.data, self.baseline, self.geography, self.grouping, self.reports = inputs
        self._divisions = divisions(self.grouping, *by_series(self.data.counts).shape[:2])
        self.options, self._late = options, lateness(inputs, options, self._divisions)
        if not calibrations or self._late.outdates(looks):
            calibrations, looks = {}, self._late.looks("local")
        self.calibrations, self.looks, self._arrays = dict(calibrations), looks, {}
        data, baseline = self.data, self.baseline
        self._adder = Adder(self._divisions[1:], drop_gaps=options.direction == "up")
        self._effects = Effects(data.first(baseline), options.season) if data.covariates else None
        self.silences, self._statistics = Silences(data.counts.shape[:-1], baseline), []
        self._latest = np.zeros((len(self._divisions[-1].columns), 0))  # the map's totals' scores

        data = self._exposed(data, 0)
        blocks = self._learn_baseline(data, progress)
        self.detector = self._start_detector()
        for found in blocks:
            start = self.detector.period
            own = data.during(slice(start, start + len(found.statistic)))
            self._store_cells(start, found, self._monitor(found, own))

    def _exposed(self, data: Counts, start: int) -> Counts:
        """The periods from `start`, with all that multiplies their rates in the population."""
        data = data if data.expected is None else data._replace(population=data.expected)
        return self._late.of_cells(self._effects.applied_to(data) if self._effects else data, start)

    def _learn_baseline(self, data: Counts, progress: Progress | None) -> Iterator[Assessment]:
        """Learn and calibrate every division. Returns the cells of the later periods."""
        statistic, totals = [], []

        def keep(found: Assessment) -> None:
            start = sum(map(len, statistic))
            own = data.during(slice(start, start + len(found.statistic)))
            totals.append(self._adder.add(found, self._late.of_totals(own, start)))
            statistic.append(found.statistic)
            self.silences.update(found, by_series(own.counts))
            self._store_cells(start, found, cell_arrays(found))
            if len(own.counts) == 1:
                self._store(start, {"shift_ratio": shift_ratio(found, own, found.score.shape[1])})

        blocks = self._learn(data, keep, progress)
        self._statistics.append(np.concatenate(statistic))
        parts = zip(self._divisions[1:], zip(*totals, strict=True), strict=True)
        self._totals = [self._learn_totals(each.kind, joined(own)) for each, own in parts]
        return blocks

    def _start_detector(self) -> Detector:
        options, shape = self.options, self.data.counts.shape[:-1]
        charts = [ControlChart(self.calibrations[d.kind], options.drift) for d in self._divisions]
        longest = int(longest_outbreak(self.frequency, np))
        tracker = Tracker(shape, self._divisions, self.grouping.groups, longest)
        nearest = self.host and self.host.config.nearest
        return Detector(options, charts, tracker, self.baseline, nearest)

    def _config(self, lambdas: Any, suppressed_below: int) -> Config:
        config = make_config(lambdas, self.options.direction, suppressed_below, "float32")
        return config._replace(learns=np.asarray(self.data.expected is None, np.float32))

    def _calibrate(self, kind: str, host: Host, arl0: float, progress: Progress | None) -> None:
        if kind not in self.calibrations:
            arl0, options = arl0 * self._late.looks(kind), self.options
            self.calibrations[kind] = host.calibrate(arl0, options.drift, options.seed, progress)

    def _learn(self, data: Counts, keep: Any, progress: Progress | None) -> Iterator[Assessment]:
        """Give `keep` the cells of the baseline, and return those of the later periods."""
        options, baseline, self.host = self.options, self.baseline, None
        if options.method == "paper":
            whole, self.calibrations["local"], self.settings = _by_the_paper(
                data, baseline, options, self.geography, progress
            )
            self.frequency = season_frequency(options.season) or 0.0
            keep(whole.during(slice(baseline)))
            return iter([whole.during(slice(baseline, None))])
        config = self._config(options.lambdas, data.suppressed_below)
        first, season = data.first(baseline), options.season
        self.host = host = Host(first, config, season, self.geography, brief=is_brief())
        host.learn(keep, calibrating="local" not in self.calibrations)
        self._calibrate("local", host, options.arl0, progress)
        self.frequency, centre = host.frequency, self.calibrations["local"].centre
        self.settings = {"lambdas": host.config.lambdas.tolist(), "centre": centre}
        return host.assess(data.during(slice(baseline, None)))

    def _learn_totals(self, kind: str, data: Counts) -> Host:
        """The divisions share the false alarms of the totals equally."""
        options, kept = self.options, []
        config = self._config(options.lambdas if self.host else None, 0)
        if kind == "everywhere":
            config = config._replace(constants=for_whole_map(config.constants))
        season = 1 / self.frequency if self.frequency else options.season
        brief = is_brief() or self.data.counts[..., 0].size >= _MANY_SERIES
        host = Host(data, config, season, None, brief=brief)
        host.learn(kept.append, calibrating=kind not in self.calibrations)
        self._calibrate(kind, host, options.arl0 * (len(self._divisions) - 1), None)
        self._statistics.append(np.concatenate([found.statistic for found in kept]))
        if kind == "everywhere":
            expected = np.concatenate([found.expected for found in kept], -1)
            ratio = shift_ratio(
                kept[0]._replace(expected=expected), data, len(self._divisions[0].columns)
            )
            self._store(0, {"shift_ratio": ratio})
        return host

    def _monitor(self, found: Assessment, data: Counts) -> Arrays:
        blocks, cells = [(found, data)], self._late.of_totals(data, self.detector.period)
        for host, totals in zip(self._totals, self._adder.add(found, cells), strict=True):
            blocks.append((Assessment.joined(list(host.assess(totals))), totals))
        self.silences.update(found, by_series(data.counts))
        scores = self._latest, blocks[-1][0].score[0]
        self._latest = np.concatenate(scores, -1)[:, -diagnostics.TAIL :]
        return self.detector.update(blocks)

    def _store_cells(self, start: int, found: Assessment, arrays: Arrays) -> None:
        """In their narrowest types. A p-value would underflow, so its normal quantile is held."""
        periods = np.result_type(np.int16, np.min_scalar_type(-self.data.counts.shape[-1] - 1))
        arrays["since"] = found.since.astype(periods)
        self._store(start, arrays if found.lower is None else arrays | {"p_value": found.lower})

    def _store(self, start: int, arrays: Arrays) -> None:
        for name, part in arrays.items():
            if name not in self._arrays:
                shape, cells = (*part.shape[:-1], self.data.counts.shape[-1]), name in CELL_FIELDS
                dtype = float if part.dtype.kind == "f" and not cells else part.dtype
                self._arrays[name] = (time_first if cells else np.zeros)(shape, dtype)
            if name not in ("hotspot", "effect") or part.any():  # Unwritten zeros take no memory.
                self._arrays[name][..., start : start + part.shape[-1]] = part

    @mesh_set_aside()
    def update(self, period: Counts) -> Arrays:
        """One more period, with a time axis of length 1, by the adaptive method."""
        assert self.host is not None
        self._arrays, period = {}, self._exposed(period, self.detector.period)
        (found,) = self.host.assess(period)
        return in_shape(self._monitor(found, period), period.counts.shape)

    def incomplete(self, shortfall: np.ndarray, labels: Labels | None) -> tuple[int, list[str]]:
        """How many of the last periods look so, and warnings for those with this `shortfall`."""
        latest = self._latest if self.options.direction == "up" else self._latest[:, :0]
        end, dated = self.detector.period, self._late.nowcast is not None
        return diagnostics.incomplete_periods(shortfall, latest, end, labels, dated)

    def silent(self, labels: Labels | None, past: bool = True) -> list[str]:
        """Warnings of places that do not report. To a watcher of falls, those are events."""
        return self.silences.warnings(labels, past) if self.options.direction == "up" else []

    def _cautions(self, arrays: Arrays, fit: Any, labels: Labels | None) -> Iterator[str]:
        data, baseline, options = self.data, self.baseline, self.options
        yield from diagnostics.cautions(data, baseline)
        if self.host:
            charts = [ControlChart(c.calibration, c.drift) for c in self.detector.charts]
            alarms = [
                np.array([chart.advance(each) for each in statistic]) > chart.calibration.limit
                for chart, statistic in zip(charts, self._statistics, strict=True)
            ]
            scores = signs_of(options.direction)[0] * arrays["score"][..., :baseline]
            yield from diagnostics.alarm_rate(
                data.first(baseline), alarms, scores, fit, options.arl0, self.host.burn_in
            )
        yield from self.silent(labels)
        if baseline * self.frequency < 0.95 and self.frequency and arrays["widespread_alarm"].any():
            yield diagnostics.NO_SEASON
        yield from self._effects.warnings(data) if self._effects else ()
        yield from self.geography.warnings if self.geography else ()
        yield from dict.fromkeys(
            w for d in self._divisions for w in self.calibrations[d.kind].warnings
        )
        yield from () if self.host else (diagnostics.LOOKS_AHEAD,)

    def detection(self, labels: Labels | None = None) -> Detection:
        """The result for the table, before any `update`."""
        data, baseline, geography = self.data, self.baseline, self.geography
        shape = by_series(data.counts).shape
        if data.counts.shape[-1] == baseline:
            blank = {name: np.zeros(shape[-axes:], bool) for name, axes in _SHAPES.items()}
            blank |= {"statistic": np.zeros(baseline), "cusum": np.zeros(baseline)}
            self._arrays |= blank | {"hotspot": np.zeros(shape, bool), "effect": np.zeros(shape)}
        arrays = in_shape(self._arrays, data.counts.shape)
        fit = diagnostics.baseline_fit(data.first(baseline), arrays["expected"], arrays["score"])
        short, incomplete = self.incomplete(arrays.pop("shortfall")[..., baseline:], labels)
        cautions = (*self._cautions(arrays, fit, labels), *incomplete, *self._late.warnings)
        short = min(max(short, self._late.provisional), shape[-1])
        given = [
            n for n in ("coordinates", "neighbours") if getattr(geography, n, None) is not None
        ]
        settings = self.options.record() | {
            "baseline": baseline,
            "season": round(1 / self.frequency, 5) if self.frequency else None,
            "suppressed_below": data.suppressed_below or None,
            "excluded_cells": int(np.count_nonzero(data.excluded)),
            "geography": given,
            "totals": [division.kind for division in self._divisions[1:]],
            "covariates": len(data.covariates),
            "looks": round(self.looks, 2) if self._late.nowcast else None,
            "expected_given": data.expected is not None,
        }
        packed: dict[str, Any] = {name: Packed(arrays[name]) for name in CELL_FIELDS}
        packed["p_value"] = Packed(arrays["p_value"], upper_tail if self.host else None)
        return Detection(
            **arrays | packed,
            limit=self.calibrations["local"].limit,
            baseline_fit=fit,
            settings=settings | self.settings,
            warnings=cautions,
            events=self.detector.tracker.events(),
            incomplete_from=shape[-1] - short if short else None,
            nowcast=self._late.nowcast,
        )


def _by_the_paper(
    data: Counts, baseline: int, options: Options, geography: Geography | None, progress: Any
) -> tuple[Assessment, Calibration, dict[str, Any]]:
    from posstend_jax.methods.paper.assess import assess_paper  # It loads the solvers.

    if data.expected is not None:
        raise ValueError(
            "the paper's method fits its own background; expected needs method='adaptive'"
        )
    names = "arl0 seed drift direction lambdas background hotspot residual published"
    given = {name: getattr(options, name) for name in names.split()}
    points = geography and geography.on_a_plane()
    return assess_paper(data, baseline, coordinates=points, progress=progress, **given)
