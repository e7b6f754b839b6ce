"""What reads a result of format 1 can read today's: it only gains keys, files and last columns.

`format_1/` holds made-up counts, and what release 0.1.0 wrote for them with `--baseline-end 2010`.
The numbers that the method computes are free to change.
"""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import posstend_jax as ps
from posstend_jax.cli import main

STORED = Path(__file__).with_name("format_1")
# Each file's columns that hold no result of the method.
GIVEN = {
    "cells": ["location", "category", "time", "count"],
    "chart": ["time"],
    "shifts": ["category", "time"],
    "hotspots": ["location", "category", "time", "count", "hotspot"],
}
STUDY_COLUMNS = (
    "method,population,delta,arl0,arl1,precision,recall,f_measure,smse,arl0_se,arl1_se,"
    "precision_se,recall_se,f_measure_se,smse_se,detected,limit,replicates"
)


def run(*arguments):
    outcome = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.output


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("result")
    run("detect", STORED / "cases.csv", "--baseline-end", 2010, "--out", folder)
    return folder


@pytest.fixture(scope="module")
def result():
    return ps.detect_table(STORED / "cases.csv", baseline_end=2010)


def assert_holds(now, then, path, same_values):
    """Every key of `then` is in `now`, with a value of the same kind."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert key in now, f"{path}.{key} is gone"
            assert_holds(now[key], value, f"{path}.{key}", same_values)
    elif same_values:
        assert now == then, path
    elif isinstance(then, list):
        assert isinstance(now, list) and (now or not then), path
        for item in now if then else ():
            assert_holds(item, then[0], f"{path}[]", same_values)
    elif then is not None:
        assert isinstance(now, type(then)), path


def test_the_same_files_are_written(out):
    assert {f"{name}.csv" for name in GIVEN} | {"summary.json", "report.html"} <= {
        path.name for path in out.iterdir()
    }


@pytest.mark.parametrize("name", GIVEN)
def test_a_table_keeps_its_columns_and_their_spelling(name, out, result):
    then, now = (pd.read_csv(folder / f"{name}.csv", dtype=str) for folder in (STORED, out))
    for columns in (now.columns, getattr(result, name).columns):
        assert list(columns[: then.shape[1]]) == list(then.columns)
    rows = now.head(1) if name == "hotspots" else now
    pd.testing.assert_frame_equal(rows[GIVEN[name]], then[GIVEN[name]])
    for column in then.columns.difference(GIVEN[name]):
        if column in ("hotspot", "alarm", "flagged"):
            assert set(now[column]) <= {"true", "false"}
        else:
            assert pd.to_numeric(now[column]).notna().any()


def test_the_summary_keeps_its_keys(out):
    then, now = (json.loads((folder / "summary.json").read_text()) for folder in (STORED, out))
    assert_holds(now, then, "summary", same_values=False)
    del then["baseline"]["fit"], then["settings"]["lambdas"], then["settings"]["centre"]
    given = ("format_version", "settings", "input", "table", "baseline", "monitored")
    assert_holds(now, {key: then[key] for key in given}, "summary", same_values=True)


def test_the_arrays_keep_their_shapes(result):
    found, dataset = result.detection, result.to_xarray()
    shapes = {
        (14,): "alarm statistic cusum",
        (2, 14): "shift_ratio shift_flagged",
        (12, 2, 14): "expected sd score p_value evidence since hotspot effect",
    }
    for shape, names in shapes.items():
        for name in names.split():
            assert isinstance(getattr(found, name), np.ndarray), name
            assert getattr(found, name).shape == dataset[name].shape == shape, name
    assert {"count", "population", "monitored"} <= set(dataset)
    assert {"limit", "headline"} <= set(dataset.attrs)
    assert found.baseline_fit._fields == ("cells", "dispersion", "score_sd", "tail_share")


@pytest.mark.filterwarnings("ignore::posstend_jax.PosstendWarning")
def test_the_papers_method_keeps_its_settings():
    result = ps.detect_table(STORED / "cases.csv", baseline_end=2010, method="paper", arl0=5)
    keys = {"lambdas", "background_sizes", "hotspot_sizes", "residual", "replicates"}
    assert keys <= set(result.summary["settings"])


def test_the_study_keeps_its_files_and_columns(tmp_path, monkeypatch):
    scenarios = itertools.product(["t2"], ["increasing", "decreasing"], [0.05, 0.2])
    rows = tuple(ps.study.StudyRow(*scenario, *[1] * 15) for scenario in scenarios)
    made_up = ps.study.Study(rows, np.ones((49, 10), bool), {})
    monkeypatch.setattr(ps.study, "run_study", lambda *_, **__: made_up)
    run("study", "--out", tmp_path)
    assert {"study.csv", "arl1.png", "maps.png"} <= {path.name for path in tmp_path.iterdir()}
    header = (tmp_path / "study.csv").read_text().partition("\n")[0]
    assert f"{header},".startswith(f"{STUDY_COLUMNS},")
