"""Random tables in every layout: read back whole, and with damage."""

import os
from datetime import date, timedelta

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.tables.layouts import CATEGORIES, LAYOUTS, LOCATIONS, line_list, satscan

MONDAY = date(2020, 12, 7)
SEEDS = range(int(os.environ.get("POSSTEND_TABLE_SEEDS", 8)))
# How the nth period is written, and how it is read.
CALENDARS = [
    (lambda n: str(2001 + n), lambda n: str(2001 + n)),
    (lambda n: f"{n % 12 + 1:02}/{2019 + n // 12}", lambda n: f"{2019 + n // 12}-{n % 12 + 1:02}"),
    (lambda n: f"{2019 + n // 4}Q{n % 4 + 1}", lambda n: f"{2019 + n // 4}-Q{n % 4 + 1}"),
    (lambda n: f"{day(7 * n):%GW%V}", lambda n: f"{day(7 * n):%G-W%V}"),
    (lambda n: f"{day(7 * n)}/{day(7 * n + 6)}", lambda n: f"{day(7 * n):%G-W%V}"),
    (lambda n: f"2024SunW{n + 1}", lambda n: f"2024-W{n + 1:02}"),
    (lambda n: f"{day(n + 10):%m/%d/%Y}", lambda n: str(day(n + 10))),
    (lambda n: str(day(7 * n + 5)), lambda n: str(day(7 * n + 5))),
]
JUNK = ["", *'",;\t\n -.:*é\\', "99", "Total", "2001", "1e99", "<5", "Jan", "-3", "2020-W99", "0.5"]


def day(n):
    return MONDAY + timedelta(n)


def random_table(seed, layout):
    rng = np.random.default_rng([seed, LAYOUTS.index(layout)])
    shape = rng.integers(3, 7), rng.integers(2, 4), rng.integers(5, 15)
    level = rng.choice([0.5, 4] if layout is line_list else [0.5, 4, 2000])
    values = rng.poisson(level * rng.gamma(4, 0.25, (*shape[:2], 1)), shape)
    values[:, :, -1] += 1  # Layouts that leave out zeros need a row for each label and each end.
    values[0, 0, 0] += 1
    write, label = CALENDARS[seed % len(CALENDARS)]
    periods = range(shape[2])
    written = layout(values, [write(n) for n in periods])
    if layout in (line_list, satscan) and label(0) == "2020-12-17":
        written.options["period"] = "day"
    values = values if written.has_categories else values[:, :1]
    return written, values, tuple(map(label, periods)), rng


def assert_rows_add_up(table):
    rows = table.source["rows"]
    assert rows["read"] == rows["used"] + sum(rows["left_out"].values())


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_random_table_reads_back(read, layout):
    for seed in SEEDS:
        written, values, times, _ = random_table(seed, layout)
        table = read(written.content, **written.options)
        assert (table.locations, table.times) == (LOCATIONS[: len(values)], times), seed
        assert not written.has_categories or table.categories == CATEGORIES[: values.shape[1]]
        assert_array_equal(table.counts, values, f"seed {seed}")
        assert_rows_add_up(table)


def damaged(content, rng):
    """A file with a few of its bytes, or of its cells, replaced."""
    data = content.encode() if isinstance(content, str) else content
    encoding = "utf-16-le" if data.startswith(b"\xff\xfe") else "latin-1"
    for _ in range(rng.integers(1, 4)):
        start = int(len(data) * rng.random() ** 2) // 2 * 2  # More often near the header.
        end, junk = start + 2 * rng.integers(3), str(rng.choice(JUNK)).encode(encoding)
        if rng.random() < 0.2:
            junk = rng.bytes(2)
        elif encoding == "latin-1" and rng.random() < 0.5:
            edges = np.flatnonzero(np.isin(np.frombuffer(data, np.uint8), list(b",;\t\n ")))
            start = edges[edges < start].max(initial=-1) + 1
            end = edges[edges >= start].min(initial=len(data))
        data = data[:start] + junk + data[end:]
    return data


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_damaged_table_is_refused_or_accounts_for_its_rows(read, layout):
    for seed in SEEDS:
        written, _, _, rng = random_table(seed, layout)
        for _ in range(3):
            try:
                assert_rows_add_up(read(damaged(written.content, rng), **written.options))
            except ValueError as error:
                assert type(error) is ValueError and str(error).endswith("."), seed
