import re

import jax
import numpy as np
import pytest

import posstend_jax as ps
from tests.decomposition.oracle import simulate, splines
from tests.decomposition.worker import (
    LAMBDAS,
    LOG_RATES,
    SHAPE,
    SIZES,
    overdispersed_model,
    penalties,
)
from tests.processes import free_port, run_together

WORKER = "tests.decomposition.worker"
pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "sizes", "hotspot"),
    [
        ("newton", (4, 3, 3), None),
        ("newton", (None, 3, 3), None),
        ("newton", (40, 5, 10), None),
        ("fista", (4, 3, 3), (20, None, 7)),
    ],
)
def test_a_fit_and_its_gradient_lower_for_cuda(solver, sizes, hotspot, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    bases = splines(SHAPE, sizes), hotspot and splines(SHAPE, hotspot)

    def loss(counts):
        return ps.decompose(counts, 100, LAMBDAS, *bases, solver).hotspot_core.sum()

    counts = jax.ShapeDtypeStruct(SHAPE, np.float32)
    export = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["cuda"])
    module = export(counts).mlir_module()
    products = re.findall(r"stablehlo\.(?:dot|convolution).*", module)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert not re.search(
        r"custom_call @\w*(callback|lapack)|stablehlo\.(send|recv|outfeed)", module
    )


def assert_equals_the_unsharded_fit(file):
    with np.load(file) as found:
        # Only a FISTA fit, which comes last, may differ by as much as the solvers' tolerance.
        cases = [("newton", 1e-10), ("newton", 1e-10), ("fista", 1e-3)]
        for k, (solver, tolerance) in enumerate(cases[: len(found["shard"])]):
            model = overdispersed_model(solver) | penalties(solver)
            expected = ps.decompose(*simulate(SHAPE), LAMBDAS, splines(SHAPE, SIZES), **model)
            np.testing.assert_allclose(found["background"][k], expected[0], atol=tolerance, rtol=0)
            np.testing.assert_allclose(found["hotspot"][k], expected[1], atol=tolerance, rtol=0)
            assert found["shard"][k].tolist() == [2, 13, 6, 14]
            assert found["exchanged"][k] == 10 * 6 * 6  # The distinct entries of X'WX.
        np.testing.assert_allclose(found["streamed"], found["background"][0], atol=1e-10, rtol=0)
        assert found["listed"].tolist() == np.argwhere(found["hotspot"][0][0]).tolist()


@pytest.mark.slow
def test_four_devices_give_the_same_fit_and_exchange_only_core_sized_sums(tmp_path):
    run_together(WORKER, [tmp_path / "fit.npz"])
    assert_equals_the_unsharded_fit(tmp_path / "fit.npz")
    with np.load(tmp_path / "fit.npz") as found:
        places = found["places"][:, 0]
        np.testing.assert_allclose(3 * places / places[0], LOG_RATES[:, 0], rtol=1e-3)
        np.testing.assert_allclose(found["expected"], np.exp(LOG_RATES), rtol=1e-2)
        assert np.argwhere(found["hotspot_at"]).tolist() == [[40, 2]] and found["rows"] == 13


@pytest.mark.slow
def test_two_processes_give_the_same_fit(tmp_path):
    port = free_port()
    run_together(WORKER, *([tmp_path / f"{rank}.npz", port, rank] for rank in range(2)))
    for rank in range(2):
        assert_equals_the_unsharded_fit(tmp_path / f"{rank}.npz")
        with np.load(tmp_path / f"{rank}.npz") as found:
            assert found["read"].tolist() == list(range(26 * rank, 26 * (rank + 1)))
