"""A table that is large for the memory says so before it is made."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from posstend_jax.tables.counts import memory
from posstend_jax.tables.options import Log
from posstend_jax.tensor import cgroups
from posstend_jax.tensor.memory import device_memory

ROW = np.arange(3000)
CASES = pd.DataFrame(
    {
        "town": [f"t{n}" for n in ROW % 300],
        "disease": [f"d{n}" for n in ROW % 7],
        "date": pd.Timestamp("2020-01-01") + pd.to_timedelta(ROW // 3, "D"),
    }
)


@pytest.fixture
def leave(monkeypatch):
    return lambda gigabytes: monkeypatch.setattr(
        memory, "available_memory", lambda: gigabytes * 1e9
    )


def of_memory(table):
    return [said for said in table.warnings if "of memory" in said]


def test_a_table_that_cannot_fit_is_refused_before_it_is_made(read, leave):
    leave(0.55)
    tracemalloc.start()
    said = "300 locations x 7 categories x 1,000 days needs about 0.6 GB.*0.6 GB is.*--period"
    with pytest.raises(ValueError, match=said):
        read(CASES, period="day")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 300 * 7 * 1000
    assert not of_memory(table := read(CASES, period="month")) and table.counts.sum() == len(CASES)


def test_a_table_that_takes_most_of_the_memory_or_several_gigabytes_gets_a_warning(read, leave):
    leave(0.8)
    assert "0.8 GB is available" in of_memory(read(CASES, period="day"))[0]
    leave(100)
    assert not of_memory(read(CASES, period="day"))
    memory.check_memory((3000, 20, 1000), "day", log := Log())
    assert all("needs about 3.7 GB" in said[0] for said in (log.notes, log.warnings))


def test_the_delays_of_late_reports_count_too(read, leave):
    leave(0.6)
    late = CASES.assign(sent=CASES.date + pd.to_timedelta(ROW % 4 * 70, "D"))
    options = {"time": "date", "report_time": "sent", "period": "week"}
    with pytest.raises(ValueError, match=r"weeks x 31 delays needs.*lower --max-delay"):
        read(late, **options)
    assert read(late, max_delay=3, **options).counts.sum() == len(CASES)


@pytest.mark.parametrize(("number", "controller"), [(0, ""), (4, "memory")])
def test_a_container_s_limit_is_respected(tmp_path, monkeypatch, number, controller):
    (own := tmp_path / "own").write_text(f"9:pids:/\n{number}:{controller}:/pod/job\n")
    monkeypatch.setattr(cgroups, "_CGROUPS", tmp_path)
    monkeypatch.setattr(cgroups, "_OWN_CGROUPS", own)
    assert memory.available_memory() > 1e6
    limit, used, cache = cgroups._FILES[controller]
    for group, most in (("pod", 9000), ("pod/job", "max")):
        (folder := tmp_path / controller / group).mkdir(parents=True)
        for name, text in ((limit, most), (used, 5000), ("memory.stat", f"anon 1\n{cache} 300")):
            (folder / name).write_text(f"{text}\n")
    assert memory.available_memory() == 9000 - 5000 + 300 and device_memory() == 9000
