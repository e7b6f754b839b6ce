"""A run's settings and input in plain words. A key that is not known here keeps its own name."""

import json
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

# Each setting's title and meaning, in the page's order. "{unit}" is the word for a period.
_SETTINGS = {
    "method": ("Method", "How expected counts and scores are worked out."),
    "direction": ("Looking for", "Which changes can raise an alarm."),
    "arl0": ("Time between false alarms", "The average number of {unit}s, with no outbreak."),
    "baseline_end": ("End of the baseline", "The last {unit} before monitoring began."),
    "baseline": ("Length of the baseline", "The {unit}s from which what is normal was learnt."),
    "season": ("Season", "The {unit}s in one cycle of the usual counts."),
    "threshold": ("Rule for hot-spots", "How cells are picked at an alarm."),
    "cutoff": ("Cut-off of that rule", "How strict the rule is."),
    "min_cases": ("Fewest cases", "A cell with fewer is never a hot-spot."),
    "geography": ("Geography used", "What was known of which locations lie close together."),
    "totals": ("Totals watched", "They share a chart, with its own false alarms at that rate."),
    "covariates": ("Covariates", "How many known causes of the usual counts are allowed for."),
    "expected_given": ("Expected counts given", "If so, they are taken as true."),
    "looks": (
        "Allowance for late reports",
        "Judging each {unit} again as its reports come in is like watching this many tables.",
    ),
    "suppressed_below": ("Suppressed below", "Smaller counts, but not 0, were withheld at source."),
    "excluded_cells": ("Cells of known outbreaks", "They are judged, but not learnt from."),
    "lambdas": ("Sizes of change sought", "In standard deviations from the expected count."),
    "drift": ("Drift", "What the chart subtracts each {unit}, so that noise does not add up."),
    "centre": ("Centre", "The chart's usual input with no outbreak, which is subtracted too."),
    "residual": ("Residual", "How the gap between observed and expected is scaled."),
    "published": ("As published", "Whether the paper's model was kept even if it did not fit."),
    "seed": ("Random seed", "It makes the simulation that sets the limit repeatable."),
}
_VALUES = {
    "direction": {"up": "rises", "down": "falls", "both": "rises and falls"},
    "method": {"paper": "the paper's"},
    "threshold": {
        "fdr": "false discovery rate",
        "hard": "hard threshold",
        "soft": "soft threshold",
    },
}
_CUTOFFS = {
    "fdr": "The share of reported cells that may be false, on average.",
    **dict.fromkeys(("hard", "soft"), "The log of the rate ratio that a cell must pass."),
    **dict.fromkeys(("order", "largest"), "The most cells that one alarm reports."),
}
_PENALTIES = ("Penalties", "In counts. A larger one keeps fewer cells as hot-spots in the fit.")

# By a key's path in `summary.json`. "{}" stands for the rest of the path.
_INPUT = {
    "name": "Source",
    "header_line": "Line of column names",
    "columns": "Column of {}",
    "unused_columns": "Columns not used",
    "rows": "Rows {}",
    "rows/left_out": "Rows left out: {}",
    "rows/summed": "Rows added to another",
    "cases": "Cases {}",
    "cases/left_out": "Cases left out: {}",
    "absent": "A cell with no row is",
    "absent_cells": "Cells with no row",
    "negative_counts": "Negative counts",
    "report_counts": "Reports were read as",
    "population_file": "Population file: {}",
    "options": "Option given: {}",
    "options/max_cells": "Most cells allowed",
    "geography/source": "Geography from",
    "geography/system": "Coordinate system",
    "geography/located": "Locations placed",
    "geography/neighbour_pairs": "Pairs of neighbours",
    "geography/used": "Geography used in detection",
}
_LONGEST = 400


class Setting(NamedTuple):
    """One row of the page's settings. `name` is its key in `summary.json`."""

    name: str
    title: str
    text: str
    meaning: str


def setting_rows(settings: Mapping[str, Any], unit: str) -> list[Setting]:
    """The settings that are set, the known ones first."""
    words = dict(_SETTINGS)
    if meaning := _CUTOFFS.get(settings.get("threshold", "")):
        words["cutoff"] = (words["cutoff"][0], meaning)
    if settings.get("method") == "paper":
        words["lambdas"] = _PENALTIES
    ordered = {name: settings[name] for name in (*words, *settings) if name in settings}
    rows = []
    for path, value in _leaves(ordered):
        name, text = " / ".join(path), _text(value)
        title, meaning = words.get(name, (name, ""))
        text = _VALUES.get(name, {}).get(text, text)
        rows.append(Setting(name, title, text, meaning.format(unit=unit)))
    return rows


def input_rows(source: Mapping[str, Any]) -> list[tuple[str, str]]:
    """What was read, as (title, text), less the options that were left off."""
    return [
        (_input_title(path), f"{value:,}" if _is_tally(path, value) else _text(value))
        for path, value in _leaves(source)
        if not (path[0] == "options" and value is False)
    ]


def _is_tally(path: tuple[str, ...], value: Any) -> bool:
    """A large whole number, which is not a year."""
    return isinstance(value, int) and (abs(value) >= 10_000 or path[0] in ("rows", "cases"))


def _input_title(path: tuple[str, ...]) -> str:
    words = [key.replace("_", " ") for key in path]
    for known in range(len(path), 0, -1):
        if title := _INPUT.get("/".join(path[:known])):
            return title.format(", ".join(words[known:]))
    title = ": ".join(words)
    return title[:1].upper() + title[1:]


def _leaves(
    values: Mapping[str, Any], path: tuple[str, ...] = ()
) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Nested JSON as (keys, value), less what is unset."""
    for name, value in values.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, (*path, name))
        elif value is not None and value != []:
            yield (*path, name), value


def _text(value: Any) -> str:
    text = ", ".join(map(_item, value)) if isinstance(value, list) else _item(value)
    return text if len(text) <= _LONGEST else text[: _LONGEST - 1] + "…"


def _item(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_item, value))}]"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.6g}"
    return value if isinstance(value, str) and value.strip() else json.dumps(value)
