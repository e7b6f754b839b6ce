"""The published files, against what pandas reads when told exactly how."""

import numpy as np
import pandas as pd
from numpy.testing import assert_array_equal


def at(table, frame, location, category, time):
    """The index of each of a frame's rows in a table."""
    axes = zip(
        (table.locations, table.categories, table.times), (location, category, time), strict=True
    )
    return tuple(
        frame[name].map({label: i for i, label in enumerate(labels)}) for labels, name in axes
    )


def test_atlasplus_needs_no_option(read, shared_data):
    table = read(shared_data / "atlasplus_sti.csv")
    assert table.extent == "51 locations x 6 categories x 13 years, 2008 to 2020"
    frame = pd.read_csv(
        shared_data / "atlasplus_sti.csv", skiprows=9, thousands=",", na_values="Data suppressed"
    )
    frame = frame.assign(Year=frame["Year"].str[:4], Geography=frame["Geography"].str.rstrip("^"))
    cells = at(table, frame, "Geography", "Indicator", "Year")
    assert_array_equal(table.counts[cells], frame["Cases"])
    assert_array_equal(
        np.broadcast_to(table.population, table.counts.shape)[cells], frame["Population"]
    )
    assert not table.warnings


def test_leading_causes_join_the_census(read, shared_data):
    census = shared_data / "state_population.csv"
    table = read(shared_data / "leading_causes.csv", category="Cause Name", population=census)
    assert table.counts.shape == (51, 10, 19)
    state, cause = (
        table.locations.index("Louisiana"),
        table.categories.index("Unintentional injuries"),
    )
    assert_array_equal(table.counts[state, cause, 5:8], [2300, 3072, 2422])
    people = pd.read_csv(census).query("location == 'Louisiana' and 1999 <= time <= 2017")
    assert_array_equal(table.population[state, 0], people["population"])


def test_nndss_weeks_lose_only_their_corrections(read, shared_data):
    table = read(shared_data / "nndss_weekly.csv")
    frame = pd.read_csv(shared_data / "nndss_weekly.csv")
    cells = at(table, frame, "location", "category", "time")
    assert_array_equal(table.counts[cells], frame["count"].where(frame["count"] >= 0))
    assert len(table.warnings) == 1 and "169 negative" in table.warnings[0]


def test_weekly_deaths_agree_by_date_and_by_week_number(read, shared_data):
    path, causes = (
        shared_data / "weekly_deaths_2014_2019.csv",
        ["Septicemia (A40-A41)", "Alzheimer disease (G30)"],
    )
    dated = read(path, count=causes, time="Week Ending Date", period="week")
    numbered = read(path, count=causes, time=["MMWR Year", "MMWR Week"])
    assert dated.times == numbered.times and "2014-W53" in dated.times
    assert_array_equal(dated.counts, numbered.counts)
    flags = pd.read_csv(path, dtype=str)[["flag_sept", "flag_alz"]].notna().sum()
    assert_array_equal(dated.suppressed.sum(axis=(0, 2)), flags)
