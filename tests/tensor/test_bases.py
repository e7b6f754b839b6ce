import jax
import numpy as np
import pytest

import posstend_jax as ps


def test_quadratic_splines_with_no_inner_knot_are_bernstein_polynomials():
    x = np.linspace(0, 1, 7)
    expected = np.stack([(1 - x) ** 2, 2 * x * (1 - x), x**2], axis=1)
    np.testing.assert_allclose(ps.bspline_basis(7, 3), expected, atol=1e-14)


def test_inner_knots_are_equally_spaced():
    np.testing.assert_allclose(ps.bspline_basis(9, 5, degree=1)[::2], np.eye(5), atol=1e-14)
    np.testing.assert_allclose(ps.bspline_basis(5, 4)[2], [0, 0.5, 0.5, 0], atol=1e-14)


@pytest.mark.parametrize(("n", "size", "degree"), [(49, 5, 2), (26, 8, 3), (6, 3, 0), (1, 1, 0)])
def test_splines_are_a_clamped_partition_of_unity(n, size, degree):
    basis = np.asarray(jax.jit(lambda: ps.bspline_basis(n, size, degree))())
    assert basis.shape == (n, size) and basis.min() >= 0
    np.testing.assert_allclose(basis.sum(axis=1), 1)
    np.testing.assert_allclose([basis[0, 0], basis[-1, -1]], 1)


def test_gaussian_basis_and_its_derivative_in_the_bandwidth():
    def kernels(bandwidth):
        raw = np.exp(-0.5 * ((np.arange(9)[:, None] - np.array([0, 4, 8])) / bandwidth) ** 2)
        return raw / raw.sum(axis=1, keepdims=True)

    value, slope = jax.jit(lambda h: jax.jvp(lambda h: ps.gaussian_basis(9, 3, h), (h,), (1.0,)))(
        2.0
    )
    np.testing.assert_allclose(value, kernels(2.0))
    np.testing.assert_allclose(slope, (kernels(2 + 1e-6) - kernels(2 - 1e-6)) / 2e-6, atol=1e-8)
    np.testing.assert_allclose(ps.gaussian_basis(9, 3, 1e-3).sum(axis=1), 1)


def test_fourier_basis_holds_the_harmonics_of_a_fractional_period():
    angle = 2 * np.pi * np.arange(20) / 6.5
    expected = [np.ones(20), np.cos(angle), np.sin(angle), np.cos(2 * angle)]
    np.testing.assert_allclose(ps.fourier_basis(20, 4, 6.5).T, expected, atol=1e-13)


def test_identity_basis_holds_no_array():
    assert jax.tree.leaves(ps.identity_basis(10**9)) == []
    np.testing.assert_array_equal(ps.identity_basis(3), np.eye(3))


@pytest.mark.parametrize("make", [ps.bspline_basis, ps.gaussian_basis, ps.fourier_basis])
def test_dtype(make):
    assert make(9, 3).dtype == np.float64
    assert make(9, 3, dtype=np.float32).dtype == np.float32


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ps.bspline_basis(9, 2), "size.*at least 3"),
        (lambda: ps.bspline_basis(9.5, 3), "n must be an integer"),
        (lambda: ps.gaussian_basis(9, 3, 0.0), "bandwidth"),
        (lambda: ps.fourier_basis(9, 3, float("nan")), "period"),
        (lambda: ps.identity_basis(0), "at least 1"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
