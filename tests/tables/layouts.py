"""A tensor of counts, written in each layout that is read.

A layout takes counts as (locations, categories, periods) and the periods' spellings. It returns the
file's contents, the options that it needs, and whether it has categories.
"""

import gzip
from typing import NamedTuple

import numpy as np

from tests.tables.samples import delimited, survstat, tabnet, workbook, zipped

LOCATIONS = ("Alfa", "Beta", "Gamma", "Kappa", "Lambda", "Omega")
CATEGORIES = ("Flu", "Mumps", "Rubella")


class Written(NamedTuple):
    content: str | bytes
    options: dict
    has_categories: bool = True


def long_rows(values, times):
    rows = [(LOCATIONS[i], CATEGORIES[j], times[t], n) for (i, j, t), n in np.ndenumerate(values)]
    return [("region", "disease", "time", "cases"), *rows]


def period_rows(values, times):
    series = np.ndindex(values.shape[:2])
    rows = [(LOCATIONS[i], CATEGORIES[j], *values[i, j].tolist()) for i, j in series]
    return [("region", "disease", *times), *rows]


def long(values, times):
    header, *rows = long_rows(values, times)
    return Written(delimited([header, *np.random.default_rng(0).permutation(rows)]), {})


def long_without_zeros(values, times):
    rows = [row for row in long_rows(values, times) if row[-1] != 0]
    return Written(gzip.compress(delimited(rows, ";").encode(), mtime=0), {"absent": "zero"})


def long_with_a_total(values, times):
    rows = [("region", "disease", "time", "age", "cases")]
    for n, (*key, count) in enumerate(long_rows(values, times)[1:]):
        young = np.random.default_rng(n).binomial(count, 0.4)
        rows += [(*key, "00+", count), (*key, "00-14", young), (*key, "15+", count - young)]
    return Written(delimited(rows), {"sum_repeats": True})


def line_list(values, times):
    cases = [row[:3] for row in long_rows(values, times)[1:] for _ in range(row[3])]
    rows = [("case_id", "region", "disease", "time"), *((n, *c) for n, c in enumerate(cases))]
    return Written(delimited(rows), {})


def satscan(values, times):
    rows = [(place, n, time, kind) for place, kind, time, n in long_rows(values, times)[1:]]
    return Written(delimited(rows, " "), {"category": "covariate1", "format": "satscan"})


def by_category(values, times):
    names = CATEGORIES[: values.shape[1]]
    cells = np.ndindex(values.shape[::2])
    rows = [(LOCATIONS[i], times[t], *values[i, :, t]) for i, t in cells]
    return Written(delimited([("region", "time", *names), *rows]), {"count": names})


def by_period(values, times):
    return Written(zipped({"cases.tsv": delimited(period_rows(values, times), "\t")}), {})


def by_location(values, times):
    rows = [(time, *row) for time, row in zip(times, values[:, 0].T, strict=True)]
    return Written(delimited([("time", *LOCATIONS[: len(values)]), *rows]), {}, False)


def cumulative_long(values, times):
    rows = [row for row in long_rows(values.cumsum(axis=-1), times) if row[-1] != 0]
    return Written(delimited(rows), {"cumulative": True, "absent": "zero"})


def cumulative_by_period(values, times):
    return Written(delimited(period_rows(values.cumsum(axis=-1), times)), {"cumulative": True})


def eurostat(values, times):
    rows = [("unit,cause,geo\\time", *(f"{time} " for time in times[::-1]))]
    for place, kind, *row in period_rows(values, times)[1:]:
        rows.append((f"NR,{kind},{place}", *(f"{n} {'p' * (n % 2)}" for n in row[::-1])))
    return Written(delimited(rows, "\t"), {})


def survstat_along(values, times):
    places = LOCATIONS[: len(values)]
    return Written(survstat("Kreis", "Period", places, times, values[:, 0]), {"zero": ""}, False)


def survstat_down(values, times):
    places = LOCATIONS[: len(values)]
    return Written(survstat("Period", "Kreis", times, places, values[:, 0].T), {"zero": ""}, False)


def tabnet_along(values, times):
    places = LOCATIONS[: len(values)]
    return Written(tabnet("Município", places, times, values[:, 0]), {"zero": "-"}, False)


def tabnet_down(values, times):
    places = LOCATIONS[: len(values)]
    return Written(tabnet("Período", times, places, values[:, 0].T), {"zero": "-"}, False)


def excel(values, times):
    rows = [("Table 1",), (), *period_rows(values, times), (), ("Issued:", "", "today")]
    return Written(workbook(rows), {})


LAYOUTS = (
    *(long, long_without_zeros, long_with_a_total, line_list, satscan, by_category, by_period),
    *(by_location, cumulative_long, cumulative_by_period, eurostat, excel),
    *(survstat_along, survstat_down, tabnet_along, tabnet_down),
)
