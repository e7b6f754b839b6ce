"""A watch that only ever sees the latest table learns how late its reports come."""

import json

import numpy as np
import pandas as pd
import pytest

from posstend_jax.routine import folder
from posstend_jax.routine.versions import show_delays, with_version
from posstend_jax.tables import Table
from posstend_jax.watch import store
from tests.released.test_results import run

pytestmark = pytest.mark.usefixtures("quick_calibration")

REPORTS = np.random.default_rng(0).poisson([30, 40, 20], (12, 1, 60, 3)).astype(float)


def known(reports, date):
    due = np.add.outer(np.arange(date + 1), np.arange(3)) <= date
    return (reports[:, :, : date + 1] * due).sum(-1)


def versions_at(reports, dates):
    versions = None
    for date, last in zip(dates, [0, *dates], strict=False):
        labels = tuple(map(str, range(12))), ("all",), tuple(map(str, range(date + 1)))
        versions = with_version(versions, Table(known(reports, date), None, *labels), date - last)
    return versions


def test_the_versions_give_the_triangle_back_and_a_missed_run_stays_unknown():
    versions = versions_at(REPORTS, [*range(40, 50), 49, 51])
    np.testing.assert_array_equal(versions[:, :, 40:48, :3], REPORTS[:, :, 40:48])
    np.testing.assert_array_equal(np.nansum(versions, -1), known(REPORTS, 51))
    assert np.isnan(versions[:, :, 49, 1]).all() and show_delays(versions)
    assert not show_delays(versions_at(REPORTS, range(40, 44)))
    assert not show_delays(versions_at(REPORTS * [1, 0, 0], range(40, 55)))


@pytest.mark.slow
def test_after_some_runs_the_command_finds_a_rise_in_an_incomplete_period(tmp_path):
    reports, file, out = REPORTS.copy(), tmp_path / "cases.csv", tmp_path / "out"
    reports[7, 0, 56] *= 3
    for date in range(50, 57):
        place, _, time = np.indices((counts := known(reports, date)).shape).reshape(3, -1)
        frame = {"district": [f"D{i}" for i in place], "year": 1960 + time, "cases": counts.ravel()}
        pd.DataFrame(frame).to_csv(file, index=False)
        run("watch", file, "--out", out)
    summary, nowcast = (
        json.loads((out / "summary.json").read_text()),
        pd.read_csv(out / "nowcast.csv"),
    )
    assert "provisional" in summary["now"] and "in D7" in summary["now"]
    assert any("reports come late" in note for note in summary["notes"])
    assert nowcast.query("time == 2016")["share"].mean() == pytest.approx(1 / 3, abs=0.04)
    assert {"reports", "versions"} & set(store.read(out / store.NAME).arrays) == {"reports"}
    kept = folder.read(out)
    np.testing.assert_array_equal(kept.versions, kept.table.reports)
    run("dismiss", out, summary["events"][0]["id"])
    pd.testing.assert_frame_equal(pd.read_csv(out / "nowcast.csv"), nowcast)
