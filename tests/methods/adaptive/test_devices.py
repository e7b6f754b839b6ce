import json

import numpy as np
import pytest

import posstend_jax as ps
from tests.methods.adaptive.worker import stream
from tests.processes import free_port, run_together


@pytest.fixture(scope="module")
def on_one_device():
    return {init.__name__: stream(init)["results"] for init in (ps.init, ps.init_calibrated)}


@pytest.mark.slow
@pytest.mark.parametrize("processes", [1, 2])
def test_a_stream_stays_sharded_and_gives_the_same_results(on_one_device, processes, tmp_path):
    port, files = free_port(), [tmp_path / str(rank) for rank in range(processes)]
    arguments = ([file, port, rank] if processes > 1 else [file] for rank, file in enumerate(files))
    run_together("tests.methods.adaptive.worker", *arguments)
    for file in files:
        cases = json.loads(file.read_text())
        for name, expected in on_one_device.items():
            assert cases[name]["held"] == [3]
            np.testing.assert_allclose(cases[name]["results"], expected, rtol=2e-3, atol=2e-3)
