"""`Watch`: `detect` a period at a time, with a memory of what it has reported."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from posstend_jax.charts.monitor import Progress
from posstend_jax.detection.divisions import Grouping, check_grouping
from posstend_jax.detection.lateness import check_reports
from posstend_jax.detection.options import Options
from posstend_jax.detection.result import Detection, Event
from posstend_jax.detection.run import Run
from posstend_jax.detection.tracker import ranked
from posstend_jax.methods.assessment import Calibration
from posstend_jax.methods.geography import Geography, check_geography
from posstend_jax.notices import PosstendWarning
from posstend_jax.tensor.counts import (
    Counts,
    Labels,
    check_baseline,
    check_counts,
    joined,
    with_known,
)
from posstend_jax.watch import history, store
from posstend_jax.watch.ledger import Change, Ledger


@dataclass(frozen=True, eq=False)
class Update:
    """One period's result. Most fields are those of a `Detection`, with no time axis.

    Attributes:
        period: Its index, from 0 at the start of the baseline.
        changes: What happened to the events since the last update.
    """

    period: int
    alarm: bool
    statistic: float
    cusum: float
    limit: float
    changes: tuple[Change, ...]
    warnings: tuple[str, ...]
    expected: np.ndarray = field(repr=False)
    sd: np.ndarray = field(repr=False)
    score: np.ndarray = field(repr=False)
    p_value: np.ndarray = field(repr=False)
    evidence: np.ndarray = field(repr=False)
    since: np.ndarray = field(repr=False)
    hotspot: np.ndarray = field(repr=False)
    effect: np.ndarray = field(repr=False)
    shift_ratio: np.ndarray = field(repr=False)
    shift_flagged: np.ndarray = field(repr=False)
    widespread_alarm: bool
    _events: tuple[Event, ...] = field(repr=False)

    @cached_property
    def events(self) -> tuple[Event, ...]:
        """All so far, strongest first."""
        return ranked(self._events)


def _warn(cautions: tuple[str, ...]) -> None:
    for caution in cautions:
        warnings.warn(caution, PosstendWarning, stacklevel=3)


def _with_time(array: Any) -> Any:
    return None if array is None else np.asanyarray(array)[..., None]


def _each_with_time(covariates: Any) -> Any:
    if isinstance(covariates, Mapping):
        return {name: _with_time(each) for name, each in covariates.items()}
    return None if covariates is None else list(map(_with_time, covariates))


def _file(path: str | os.PathLike[str]) -> Path:
    path = Path(path).expanduser()
    return path / store.NAME if path.is_dir() else path


class Watch:
    """Surveillance that goes on: it names the cells that `detect` does, and says what is new.

    The baseline, the settings and the limit are fixed when it is made.

    Args:
        baseline_counts: Locations first and time last, as for `detect`.
        population: Broadcasts against them.
        baseline: If the baseline is only their first periods, how many. The rest are monitored.
        **options: The other arguments of `detect`, for the adaptive method.

    Attributes:
        baseline: Its number of periods.
        periods: How many it has seen, the baseline included.
        changes: What the last update or revision did to the events.

    >>> import numpy as np, posstend_jax as ps
    >>> counts = np.random.default_rng(0).poisson(20, size=(20, 4, 41))
    >>> counts[3, 1, 40] += 40
    >>> update = ps.Watch(counts[..., :40]).update(counts[..., 40])
    >>> [(event.id, event.status, event.locations) for event in update.events]
    [(1, 'new', (3,))]
    """

    def __init__(
        self,
        baseline_counts: ArrayLike,
        population: ArrayLike | None = None,
        *,
        baseline: int | None = None,
        suppressed_below: int | None = None,
        suppressed: ArrayLike | None = None,
        exclude: ArrayLike | None = None,
        coordinates: ArrayLike | None = None,
        neighbours: Any = None,
        labels: Labels | None = None,
        progress: Progress | None = None,
        strata: Any = None,
        regions: ArrayLike | None = None,
        covariates: Any = None,
        expected: ArrayLike | None = None,
        corrected: ArrayLike | None = None,
        reports: ArrayLike | None = None,
        **options: Any,
    ) -> None:
        if unknown := options.keys() - Options.__dataclass_fields__.keys():
            raise TypeError(f"Watch takes the options of detect, and {min(unknown)!r} is not one")
        checked = Options(**options)
        if checked.method != "adaptive":
            raise ValueError(
                "the paper's method fits all periods at once, so its past answers change; a watch "
                "needs method='adaptive'"
            )
        data = check_counts(
            baseline_counts, population, suppressed_below, suppressed, labels, exclude
        )
        data = with_known(data, covariates, expected, corrected, labels)
        grouping = check_grouping(strata, regions, data.counts.shape)
        size: Any = data.counts.shape[-1] if baseline is None else baseline
        check_baseline(size, data, monitored=0)
        names = labels[0] if labels else None
        geography = check_geography(coordinates, neighbours, len(data.counts), names)
        late = None if reports is None else check_reports(reports, data).copy()
        run = Run(
            history.copied(data), int(size), checked, geography, grouping, progress, None, late
        )
        season = 1 / run.frequency if run.frequency else None
        self._options = replace(checked, season=season, lambdas=run.settings["lambdas"])
        self.baseline, self._ledger = int(size), Ledger()
        self._adopt(run)
        self.changes = tuple(self._ledger.update(run.detector.tracker.events(), True, first=True))
        _warn(self.detection(labels).warnings)

    def __repr__(self) -> str:
        going_on = sum(event.ongoing for event in self._ledger.events.values())
        return f"<Watch of {self.periods:,} periods, with {going_on:,} of its events going on>"

    @property
    def limit(self) -> float:
        """The control limit of the local chart."""
        return self._calibrations["local"].limit

    @property
    def has_map(self) -> bool:
        """Whether it looks for clusters."""
        return self._geography is not None

    @property
    def settings(self) -> dict[str, Any]:
        """The options that were fixed, as plain JSON values."""
        options = self._options
        return options.record() | {"lambdas": options.lambdas, "season": options.season}

    @property
    def events(self) -> tuple[Event, ...]:
        """All so far, strongest first."""
        return ranked(self._ledger.events.values())

    def _keep(self, data: Counts, geography: Geography | None, grouping: Grouping) -> None:
        self._parts, self._geography, self._grouping, self._run = [data], geography, grouping, None
        self.periods: int = data.counts.shape[-1]
        known = ~np.isnan(data.population[..., ::-1])
        latest = self.periods - 1 - known.argmax(-1, keepdims=True)
        self._population = np.take_along_axis(data.population, latest, -1)

    def _adopt(self, run: Run) -> Run:
        self._keep(run.data, run.geography, run.grouping)
        self._reports = run.reports
        self._ledger.match(run.detector.tracker.events())
        self._run, self._reported, self._calibrations = run, None, run.calibrations
        return run

    def _replay(self, data: Counts, geography: Any, grouping: Grouping, reports: Any) -> Run:
        limits = None if self._reports is None and reports is not None else self._calibrations
        return self._adopt(
            Run(data, self.baseline, self._options, geography, grouping, None, limits, reports)
        )

    def _again(self) -> Run:
        return self._replay(joined(self._parts), self._geography, self._grouping, self._reports)

    def update(
        self,
        counts: ArrayLike,
        population: ArrayLike | None = None,
        *,
        suppressed: ArrayLike | None = None,
        exclude: ArrayLike | None = None,
        covariates: Any = None,
        expected: ArrayLike | None = None,
        corrected: ArrayLike | None = None,
    ) -> Update:
        """Take the next period, as (location, *category). Its cost does not grow with the history.

        Without a `population`, each series keeps its last. A watch that was made with `covariates`
        or `expected` needs this period's. Bad input leaves the watch as it was.
        """
        shape, below = self._population.shape[:-1], self._parts[0].suppressed_below
        if self._reports is not None:
            raise ValueError("this watch has late reports, which change old periods; use revise")
        if np.shape(counts) != shape:
            raise ValueError(
                f"counts has shape {np.shape(counts)}, but one period of this watch has {shape}; "
                "for several periods, or more locations or categories, use revise"
            )
        given = counts, population, suppressed, exclude, expected, corrected
        cases, people, hidden, excluded, *known = map(_with_time, given)
        people = self._population if people is None else people
        data = check_counts(cases, people, below or None, hidden, None, excluded)
        data = history.with_known_again(data, self._parts[0], _each_with_time(covariates), *known)
        data = history.copied(data)
        run = self._run or self._again()
        self._run = None  # Should this fail half way, the next call starts from the counts.
        arrays, tracker = run.update(data), run.detector.tracker
        tracked = [*tracker.ended[self._reported or 0 :], *tracker.open_events()]
        self.changes = tuple(self._ledger.update(tracked, whole=self._reported is None))
        self._run, self._reported = run, len(tracker.ended)
        self._parts.append(data)
        self._population = np.where(np.isnan(data.population), self._population, data.population)
        self.periods += 1
        cautions = run.incomplete(arrays.pop("shortfall"), None)[1]
        _warn(cautions := (*cautions, *run.silent(None, past=False)))
        fields: dict[str, Any] = {
            name: arrays.pop(name).item()
            for name in ("alarm", "widespread_alarm", "statistic", "cusum")
        }
        for name, array in arrays.items():
            fields[name] = array[..., 0].astype(float if array.dtype.kind == "f" else array.dtype)
        return Update(
            self.periods - 1,
            **fields,
            limit=self.limit,
            changes=self.changes,
            warnings=cautions,
            _events=tuple(self._ledger.events.values()),
        )

    def revise(
        self,
        counts: ArrayLike,
        population: ArrayLike | None = None,
        *,
        suppressed_below: int | None = None,
        suppressed: ArrayLike | None = None,
        exclude: ArrayLike | None = None,
        coordinates: ArrayLike | None = None,
        neighbours: Any = None,
        labels: Labels | None = None,
        strata: Any = None,
        regions: ArrayLike | None = None,
        covariates: Any = None,
        expected: ArrayLike | None = None,
        corrected: ArrayLike | None = None,
        reports: ArrayLike | None = None,
    ) -> Detection:
        """Take all the counts again from the first period, as revised. Events keep their ids.

        There may be more periods, locations or categories, after the known ones. What is not given
        stays as it was, new periods keep the last population, and new locations are off the map.
        A watch that was made with `covariates` or `expected` needs them again. With its first
        `reports` the limits are set anew, since each period is from then on judged several times.

        Raises:
            ValueError: An axis is shorter than it was. The watch then stays as it was.
        """
        old, shape = joined(self._parts), np.shape(counts)
        if len(shape) != old.counts.ndim or np.less(shape, old.counts.shape).any():
            raise ValueError(
                f"counts has shape {shape}, and the watch has seen {old.counts.shape}; revise "
                "takes all of those again, and any more after them"
            )
        added = [(0, now - then) for now, then in zip(shape, old.counts.shape, strict=True)]
        if population is None:
            if shape[:-1] != old.counts.shape[:-1] and (old.population != 1).any():
                raise ValueError("new locations or categories need a population; give it for all")
            people = np.concatenate([old.population, self._population], -1)
            population = np.pad(people, added, mode="edge")[..., :-1]
        if exclude is None and old.excluded.any():
            exclude = np.pad(old.excluded, added)
        below = suppressed_below or old.suppressed_below or None
        data = check_counts(counts, population, below, suppressed, labels, exclude)
        data = history.with_known_again(data, old, covariates, expected, corrected, labels)
        grouping = history.regrouped(self._grouping, strata, regions, old.counts.shape, shape)
        check_baseline(self.baseline, data, monitored=0)
        if coordinates is neighbours is None and self._geography:
            coordinates, neighbours = history.with_unplaced(self._geography, shape[0])
        elif not (coordinates is neighbours is None or self._geography):
            raise ValueError("this watch's limit was set with no map; start a new one to use a map")
        names = labels[0] if labels else None
        geography = check_geography(coordinates, neighbours, shape[0], names)
        late = None if reports is None else check_reports(reports, data).copy()
        run = self._replay(history.copied(data), geography, grouping, late)
        self.changes = tuple(self._ledger.update(run.detector.tracker.events(), whole=True))
        result = self.detection(labels)
        _warn(result.warnings)
        return result

    def dismiss(self, id: int, note: str = "") -> Event:
        """Mark an event as looked into. That lapses if it grows clearly worse."""
        if not isinstance(note, str):
            raise TypeError(f"note must be text, not {type(note).__name__}")
        return self._ledger.dismiss(id, note)

    def detection(self, labels: Labels | None = None) -> Detection:
        """Every period's arrays, with this watch's events. After an update, it runs them again."""
        run = self._run if len(self._parts) == 1 else None
        run = run or self._again()
        return replace(run.detection(labels), events=self.events)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which every later release opens. In a folder it is `watch.zip`."""
        path = _file(path)
        if path.name == store.NAME and path.with_name("changes.json").exists():
            raise ValueError(f"{path} belongs to `posstend watch`, with its labels; save elsewhere")
        as_stored(self).save(path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Watch":
        """Open what `save` or `posstend watch` wrote. The first update runs the counts again."""
        return from_stored(store.read(_file(path)), _file(path))


def as_stored(watch: Watch) -> store.Stored:
    """What cannot be derived. The filter's state is left out, so that a new release can differ."""
    data = joined(watch._parts)
    calibrations = {kind: each._asdict() for kind, each in watch._calibrations.items()}
    record = {
        "baseline": watch.baseline,
        "options": watch.settings,
        "suppressed_below": data.suppressed_below or None,
        "calibration": calibrations.pop("local"),
        "totals": calibrations,
        "covariates": list(data.covariates),
        "changes": list(map(asdict, watch.changes)),
        **history.ledger_record(watch._ledger),
    }
    arrays = history.as_arrays(data, watch._geography, watch._grouping)
    return store.Stored(
        record, arrays | ({} if watch._reports is None else {"reports": watch._reports})
    )


def from_stored(stored: store.Stored, path: Path) -> Watch:
    """The inverse of `as_stored`."""
    watch, record = object.__new__(Watch), stored.record
    with store.naming_damage(path):
        watch.baseline, watch._options = record["baseline"], Options(**record["options"])
        watch._calibrations = {
            kind: Calibration(float(each["centre"]), float(each["limit"]), tuple(each["warnings"]))
            for kind, each in ({"local": record["calibration"]} | record.get("totals", {})).items()
        }
        watch.changes = tuple(Change(**each) for each in record["changes"])
        watch._ledger = history.ledger_from(record)
        below, covariates = record["suppressed_below"], record.get("covariates", [])
        watch._keep(*history.from_arrays(stored.arrays, below, covariates))
        watch._reports = stored.arrays.get("reports")
        check_baseline(watch.baseline, watch._parts[0], monitored=0)
    return watch
