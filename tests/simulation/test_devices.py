import json

import numpy as np
import pytest
from jax.tree_util import Partial

from tests.processes import free_port, run_together
from tests.simulation.worker import MEAN, REPLICATES, at_alarms, measure, noisy, sequential

WORKER = "tests.simulation.worker"
# The replicates are short on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::posstend_jax.PosstendWarning")


def assert_same_as_on_one_device(cases, count):
    expected = measure(Partial(noisy, MEAN))
    assert len(cases) == count and len(set(expected)) > 5
    for name, found in cases.items():
        np.testing.assert_allclose(found, expected, rtol=1e-9, err_msg=name)


@pytest.fixture(scope="module")
def alone():
    return sequential()


@pytest.mark.slow
def test_four_devices_give_the_same_runs_wherever_the_arrays_are(tmp_path, alone):
    run_together(WORKER, [tmp_path / "runs"])
    found = json.loads((tmp_path / "runs").read_text())
    assert_same_as_on_one_device(found["cases"], 14)
    np.testing.assert_allclose(found["sequential"], alone, rtol=1e-9)


@pytest.fixture(scope="module")
def processes(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("cluster"), free_port()
    run_together(WORKER, *([folder / str(rank), port, rank] for rank in range(2)))
    return [json.loads((folder / str(rank)).read_text()) for rank in range(2)]


@pytest.mark.slow
def test_two_processes_each_compute_half_and_get_the_whole(processes):
    for found in processes:
        assert_same_as_on_one_device(found["cases"], 10)
        np.testing.assert_allclose(found["summary"], at_alarms(), rtol=1e-9)
        # One process would take 19 chunks of 16.
        assert len(found["progress"]) == 10 and found["progress"][-1] == [REPLICATES] * 2


def test_processes_that_ask_for_different_things_work_alone(processes):
    plain = Partial(noisy, MEAN)
    for rank, found in enumerate(processes):
        np.testing.assert_allclose(found["own seed"], measure(plain, seed=rank), rtol=1e-9)
        own_data = measure(Partial(noisy, MEAN / (1 + rank)))
        np.testing.assert_allclose(found["own data"], own_data, rtol=1e-9)
    np.testing.assert_allclose(processes[0]["alone"], measure(plain), rtol=1e-9)


def test_two_processes_share_sequential_runs_and_each_others_errors(processes, alone):
    for found in processes:
        np.testing.assert_allclose(found["sequential"], alone, rtol=1e-9)
    assert "NaN" in processes[0]["failure"] and "process 0 stopped" in processes[1]["failure"]
