import json
import os
import re
import subprocess
import sys

import jax
import numpy as np
import pandas as pd

from posstend_jax.study import STATES, planted_cells


def test_the_demo_finds_what_it_planted_and_says_that_it_is_simulated(tmp_path):
    run = subprocess.run(
        [sys.executable, "-m", "posstend_jax", "demo"],
        cwd=tmp_path,
        env=os.environ | {"XDG_CACHE_HOME": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert (run.returncode, run.stderr) == (0, "")
    out = tmp_path / "posstend-demo"
    assert "These data are simulated" in run.stdout
    assert "Simulated data" in (out / "report.html").read_text(encoding="utf-8")
    assert json.loads((out / "summary.json").read_text())["alarms"][0]["time"] == "2008"

    cells = np.argwhere(planted_cells(jax.random.key(0)))
    planted = {(STATES[i], f"Disease {j + 1}") for i, j in cells}
    hotspots = pd.read_csv(out / "hotspots.csv")
    found = set(zip(hotspots.location, hotspots.category, strict=True))
    printed = re.search(r"49 planted series, (\d+) were found.* along with (\d+) of", run.stdout)
    assert tuple(map(int, printed.groups())) == (len(found & planted), len(found - planted))
    assert len(found & planted) > max(25, 3 * len(found - planted))
    events = pd.read_csv(out / "events.csv").query("kind == 'local'")
    lasting = events[
        [cell in planted for cell in zip(events.locations, events.category, strict=True)]
    ]
    assert len(lasting) > 25 and lasting["ongoing"].all()
