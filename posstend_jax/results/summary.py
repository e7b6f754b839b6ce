"""A result in one sentence, and as the JSON of `summary.json`."""

import math
from typing import Any

import numpy as np

from posstend_jax import __version__
from posstend_jax.detection.result import WIDESPREAD, Detection
from posstend_jax.results.events import Labelled, event_record, now
from posstend_jax.wording import amount, counted, in_period, listed

FORMAT_VERSION = 1


def summarise(result: Labelled, baseline: int) -> dict[str, Any]:
    """Everything about a run but its cells, as plain JSON values."""
    table, found = result.table, result.detection
    reported = found.hotspot.sum(axis=(0, 1))
    missing = int(np.isnan(table.counts).sum())
    suppressed = 0 if table.suppressed is None else int(table.suppressed.sum())
    summary = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "device": _device(),
        "headline": headline(result, baseline),
        "now": now(result),
        "settings": {**found.settings, "baseline_end": table.times[baseline - 1]},
        "input": table.source,
        "table": {
            "locations": len(table.locations),
            "categories": len(table.categories),
            "periods": len(table.times),
            "calendar": table.calendar,
            "first": table.times[0],
            "last": table.times[-1],
            "population": table.population is not None,
            "cells": {
                "observed": table.counts.size - missing,
                "suppressed": suppressed,
                "missing": missing - suppressed,
            },
        },
        "baseline": _span(table.times[:baseline]) | {"fit": found.baseline_fit._asdict()},
        "monitored": _span(table.times[baseline:]) | {"cells": table.counts[..., baseline:].size},
        "incomplete_from": None
        if found.incomplete_from is None
        else table.times[found.incomplete_from],
        "limit": found.limit,
        "events": [event_record(result, event) for event in found.events],
        "alarms": [
            {"time": table.times[time], "cusum": found.cusum[time], "hotspots": reported[time]}
            for time in np.flatnonzero(found.alarm)
        ],
        "widespread_alarms": [table.times[time] for time in np.flatnonzero(found.widespread_alarm)],
        "hotspots": reported.sum(),
        "shifts": [
            {
                "category": table.categories[category],
                "time": table.times[time],
                "ratio": found.shift_ratio[category, time],
            }
            for category, time in np.argwhere(found.shift_flagged)
        ],
        "notes": table.notes,
        "warnings": (*table.warnings, *found.warnings),
    }
    return plain(summary)


def headline(result: Labelled, baseline: int) -> str:
    """Which periods alarmed and the strongest cell, in one sentence."""
    table, found = result.table, result.detection
    times = table.times[baseline:]
    span = times[0] if len(times) == 1 else f"{times[0]} to {times[-1]}"
    monitored = f"{counted(len(times), f'monitored {table.unit}')} ({span})"
    alarms = [table.times[time] for time in np.flatnonzero(found.alarm)]
    wide = sum(e.kind in WIDESPREAD and e.status != "withdrawn" for e in found.events)
    if not alarms:
        if not (totals := [table.times[time] for time in np.flatnonzero(found.widespread_alarm)]):
            return f"No alarm in {monitored}."
        when = in_period(listed(totals), table.unit)
        return f"No local alarm in {monitored}, but the totals alarmed {when}."
    opening = f"{counted(len(alarms), 'alarm')} in {monitored}"
    if not found.hotspot.any():
        opening += f", {in_period(listed(alarms), table.unit)}"
    opening += f", and {counted(wide, 'widespread event')}" * bool(wide)
    if not found.hotspot.any():
        return f"{opening}; no single cell stands out."
    location, category, time = top = tuple(int(axis[0]) for axis in strongest_hotspots(found))
    observed = (
        "no count" if np.isnan(table.counts[top]) else f"{amount(table.counts[top])} observed"
    )
    series = table.series_name(table.locations[location], table.categories[category])
    when = in_period(table.times[time], table.unit)
    return (
        f"{opening}; the strongest hot-spot is {series} {when}, "
        f"with {observed} against {amount(found.expected[top])} expected."
    )


def false_alarms(result: Labelled) -> str:
    """Both rates of false alarms, in a sentence."""
    settings = result.detection.settings
    often = f"in {settings['arl0']:,g} {result.table.unit}s"
    if not settings.get("totals"):
        return f"With no outbreak, expect one false alarm {often}."
    return f"With no outbreak, expect one false local alarm {often}, and one of the totals {often}."


def strongest_hotspots(found: Detection) -> list[np.ndarray]:
    """The indices of the reported cells on each axis, strongest evidence first."""
    index = np.nonzero(found.hotspot)
    order = np.lexsort((-np.abs(found.score[index]), -found.evidence[index]))
    return [axis[order] for axis in index]


def _device() -> str:
    """The device that JAX computes on, such as "cpu" or "gpu (NVIDIA H100)"."""
    import jax

    device = jax.devices()[0]
    kind = device.device_kind
    return device.platform if kind == device.platform else f"{device.platform} ({kind})"


def _span(times: tuple[str, ...]) -> dict[str, Any]:
    return {"first": times[0], "last": times[-1], "periods": len(times)}


def plain(value: Any) -> Any:
    """Python's own types throughout, with None for the numbers that JSON lacks."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
