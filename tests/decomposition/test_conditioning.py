"""In float32, bases with one span give one fit, and a wrong fit is never called converged."""

import jax
import numpy as np
import pytest

import posstend_jax as ps
from tests.decomposition.oracle import splines

pytestmark = pytest.mark.usefixtures("quick_compilation")

YEARS = np.arange(2000.0, 2014.0)
COUNTS = np.random.default_rng(0).poisson(20 * np.exp(-0.003 * (YEARS - 2006) ** 2), (12, 14))
COUNTS = (COUNTS + 60 * np.outer(np.arange(12) == 3, YEARS == 2007)).astype(np.float32)
PLACES, CURVE = splines(COUNTS.shape, (3, 3))


def powers(x, count=3):
    return np.pad(x[:, None] ** np.arange(count), ((0, 0), (0, 4 - count)))


def fitted(basis, counts=COUNTS, **options):
    fit = ps.decompose(counts, None, 20.0, (PLACES, basis), **options)
    return fit, PLACES @ fit.background_core[0].astype(float) @ basis.T


traced = jax.jit(fitted)
CENTRED = powers((YEARS - 2006) / 7)
ONE_SPAN = {
    "calendar years": powers(YEARS),
    "tiny": CENTRED * 1e-6,
    "huge": CENTRED * 1e9,
    "a redundant constant": np.c_[np.ones(14), CURVE],
    "wide kernels": np.pad(ps.gaussian_basis(14, 3, 40.0), ((0, 0), (0, 1))),
}


@pytest.mark.parametrize("fit", [fitted, traced], ids=["known", "traced"])
@pytest.mark.parametrize("name", ONE_SPAN)
def test_bases_with_one_span_give_one_fit(name, fit):
    (found, log_rate), (expected, truth) = fit(ONE_SPAN[name]), traced(CENTRED)
    assert found.converged and np.argwhere(found.hotspot_core[0]).tolist() == [[3, 7]]
    np.testing.assert_allclose(found.hotspot_core, expected.hotspot_core, atol=1e-3)
    np.testing.assert_allclose(log_rate, truth, atol=0.01)


def test_a_span_that_rounding_has_spoilt_is_not_called_converged():
    assert not traced(powers(YEARS, 4))[0].converged
    verdicts = []
    for bandwidth in (5.0, 10.0, 20.0, 40.0, 80.0, 300.0, 1000.0):
        basis = np.asarray(ps.gaussian_basis(14, 4, bandwidth))
        fit, log_rate = traced(basis)
        verdicts.append(bool(fit.converged[0]))
        if verdicts[-1]:
            span = np.linalg.qr(basis)[0]
            np.testing.assert_allclose(log_rate, traced(span)[1], atol=0.02)
    assert verdicts[0] and not verdicts[-1]


def test_the_derivative_in_a_badly_conditioned_basis():
    change, counts = (
        np.random.default_rng(0).normal(size=(14, 4)) * [1, 1, 1, 0],
        COUNTS.astype(float),
    )
    moved = jax.jit(
        lambda h: jax.jvp(lambda b: fitted(b, counts)[1], (1e-3 * CENTRED + h * change,), (change,))
    )
    expected = (moved(1e-8)[0] - moved(-1e-8)[0]) / 2e-8
    np.testing.assert_allclose(moved(0.0)[1], expected, atol=1e-3 * np.abs(expected).max())


def test_fista_is_right_about_one_huge_count_or_says_that_it_is_not():
    verdicts = []
    for size in (1e4, 1e5, 1e6, 1e7, 1e8):
        counts = COUNTS.copy()
        counts[5, 5] = size
        fit, log_rate = fitted(CURVE, counts, solver="fista", max_steps=3000)
        verdicts.append(bool(fit.converged[0]))
        if verdicts[-1]:
            np.testing.assert_allclose(log_rate, traced(CENTRED, counts)[1], atol=2e-3)
    assert verdicts[0]
