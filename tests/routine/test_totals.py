"""Strata, regions and covariates, from a file's columns through a watch whose labels grow."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.released.test_results import run

pytestmark = pytest.mark.usefixtures("quick_calibration")


@pytest.mark.slow
def test_a_regions_rise_is_news_under_its_name_after_a_place_has_joined(tmp_path):
    place, age, year = np.indices((21, 4, 50)).reshape(3, -1)
    tests = 1 + year % 3
    mean = 2.0 * tests * np.where((place // 5 == 2) & (year >= 47), 1.7, 1)
    frame = pd.DataFrame(
        {
            "district": [f"D{(each + 1) % 21:02}" for each in place],
            "area": [f"Area {each // 5}" for each in place],
            "age": [f"group {each}" for each in age],
            "year": 1970 + year,
            "tests": tests,
            "cases": np.random.default_rng(0).poisson(mean),
        }
    )
    file, out = tmp_path / "cases.csv", tmp_path / "out"
    frame.query("year < 2015 and district != 'D00'").to_csv(file, index=False)
    flags = "--location district --stratum age --region area --covariate tests --baseline-end 2009"
    run("watch", file, "--out", out, *flags.split())
    frame.query("year >= 2015 or district != 'D00'").to_csv(file, index=False)
    run("watch", file, "--out", out)
    first = json.loads((out / "changes.json").read_text())["changes"][0]
    assert (
        first["text"].startswith("New: ") and "all strata across the region Area 2" in first["text"]
    )
    assert first["event"]["ratio"] == pytest.approx(1.7, rel=0.15)
    events = pd.read_csv(out / "events.csv")
    run("dismiss", out, first["id"])
    assert pd.read_csv(out / "events.csv")["expected"].tolist() == events["expected"].tolist()
    assert "the region Area 2" in (out / "report.html").read_text(encoding="utf-8")
