import importlib
import os
import subprocess
import sys

import pandas as pd
import pytest
from click.testing import CliRunner

from posstend_jax.cli import main
from posstend_jax.study import METHODS

CONTRACT = "method,population,delta,arl0,arl1,precision,recall,f_measure,smse"


@pytest.mark.slow
def test_a_small_study_writes_its_table_and_figures(tmp_path):
    methods = ["--method", "t2", "--method", "yps-ssd"]
    command = [sys.executable, "-m", "posstend_jax", "study", "--out", "out", "--replicates", "5"]
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    run = subprocess.run(
        command + methods, cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert (run.returncode, run.stderr) == (0, "")
    assert "yps-ssd" in run.stdout and "study.csv" in run.stdout
    out = tmp_path / "out"
    assert (out / "study.csv").read_text().startswith(CONTRACT + ",arl0_se,")
    rows = pd.read_csv(out / "study.csv").set_index(["method", "delta"]).sort_index()
    assert len(rows) == 28 and (rows.loc[("t2", 0.2), "arl1"] == 1).all()
    assert rows.loc["t2", ["precision", "recall", "f_measure", "smse"]].isna().all(axis=None)
    assert (rows.loc[("yps-ssd", 0.2), "f_measure"] > 0.35).all()
    assert list(rows.columns[-4:-2]) == ["largest_f_measure_se", "false_alarm"]
    assert rows["largest_recall"].isna().all() and "laid end to end" in run.stdout
    assert all((out / name).read_bytes()[:4] == b"\x89PNG" for name in ("arl1.png", "maps.png"))


def test_the_command_offers_every_method():
    assert importlib.import_module("posstend_jax.cli.study")._METHODS == METHODS


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["--replicates", "0"], "replicates"), (["--method", "x"], "nmc-scan"), ([], "not a folder")],
)
def test_bad_input_exits_with_2_and_leaves_files_alone(tmp_path, arguments, message):
    (tmp_path / "file").write_text("mine")
    result = CliRunner().invoke(main, ["study", "--out", str(tmp_path / "file"), *arguments])
    assert result.exit_code == 2 and message in result.output
    assert (tmp_path / "file").read_text() == "mine"
