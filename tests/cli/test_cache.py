import os
import subprocess
import sys

import numpy as np
import pytest

from posstend_jax.cli import cache

COMPILE = """
from posstend_jax.cli.cache import use_compilation_cache
use_compilation_cache()
import jax
jax.jit(lambda x: 2 * x)(1.0)
"""


def run_with_cache(folder, *arguments, variable="XDG_CACHE_HOME"):
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment[variable] = str(folder if variable == "XDG_CACHE_HOME" else folder / "posstend")
    subprocess.run([sys.executable, *arguments], env=environment, cwd=folder, check=True)


@pytest.mark.parametrize("variable", ["XDG_CACHE_HOME", "JAX_COMPILATION_CACHE_DIR"])
@pytest.mark.parametrize(("mode", "kept"), [(0o700, True), (0o777, False)])
def test_compiled_code_is_kept_only_where_others_cannot_write(tmp_path, mode, kept, variable):
    (folder := tmp_path / "posstend").mkdir()
    folder.chmod(mode)
    run_with_cache(tmp_path, "-c", COMPILE, variable=variable)
    assert any(folder.glob("*-cache")) == kept


def test_a_truncated_entry_is_replaced(tmp_path):
    run_with_cache(tmp_path, "-c", COMPILE)
    (entry,) = (tmp_path / "posstend").glob("*lambda*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    run_with_cache(tmp_path, "-c", COMPILE)
    assert entry.stat().st_size > 100


@pytest.mark.slow
@pytest.mark.parametrize(
    ("length", "kept"), [(16, {"_step", "_runs"}), (66, {"_block", "replicates"})]
)
def test_next_years_file_reuses_this_years_programs_and_answers(tmp_path, length, kept):
    counts = np.random.default_rng(0).poisson(20, (length, 5))
    rows = [f"place {i},{1950 + year},{count}" for (year, i), count in np.ndenumerate(counts)]
    entries, cells = [], []
    for years in (length - 1, length):
        (tmp_path / "cases.csv").write_text("\n".join(["location,year,cases", *rows[: 5 * years]]))
        flags = "--baseline-end", "1961", "--out", "out"
        run_with_cache(tmp_path, "-m", "posstend_jax", "detect", "cases.csv", *flags)
        entries.append({path.name for path in (tmp_path / "posstend").iterdir()})
        cells.append(set((tmp_path / "out" / "cells.csv").read_text().splitlines()))
    assert entries[0] == entries[1]
    assert kept <= {name.split("-")[0] for name in entries[0]}
    assert cells[0] < cells[1]


def test_the_oldest_entries_go_when_the_cache_is_full(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_CACHE_BYTES", 25)
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache", "notes.txt"]):
        (tmp_path / name).write_bytes(b"0123456789")
        os.utime(tmp_path / name, (0, 100 - age))
    cache._trim(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"new-cache", "middle-cache", "notes.txt"}
