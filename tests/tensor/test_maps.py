import tracemalloc

import numpy as np
import pytest

import posstend_jax as ps

POINTS = np.random.default_rng(0).random((300, 2))
SURFACES = {
    "waves": lambda x, y: np.sin(2 * np.pi * x) * np.cos(2 * np.pi * y),
    "a hill": lambda x, y: np.exp(-((x - 0.3) ** 2 + (y - 0.6) ** 2) / 0.08),
    "a saddle": lambda x, y: np.sin(3 * x) + np.cos(4 * y) + x * y,
}


def share_left(basis, surface):
    residual = surface - basis @ np.linalg.lstsq(basis, surface)[0]
    return residual @ residual / (len(surface) * surface.var())


@pytest.mark.parametrize("name", SURFACES)
def test_25_columns_leave_under_2_percent_of_a_smooth_surface(name):
    basis = np.asarray(ps.spatial_basis(POINTS, 25))
    assert basis.shape == (300, 25) and np.linalg.cond(basis) < 10
    assert share_left(basis, SURFACES[name](*POINTS.T)) < 0.02


@pytest.mark.parametrize("size", [1, 2, 3, 12])
@pytest.mark.parametrize(
    "points", [POINTS, POINTS[:12], POINTS[:, [0, 0]]], ids=["map", "few", "line"]
)
def test_rows_sum_to_one_and_each_column_has_a_location_of_its_own(points, size):
    basis = np.asarray(ps.spatial_basis(points, size))
    np.testing.assert_allclose(basis.sum(axis=1), 1)
    assert np.abs(basis[:, None] - np.eye(size)).max(axis=2).min(axis=0).max() < 1e-9


def test_order_units_and_repeats_do_not_matter():
    order = np.r_[np.random.default_rng(1).permutation(300), 5, 5]
    moved = ps.spatial_basis(4e6 + 1e5 * POINTS[order], 20)
    np.testing.assert_allclose(moved, np.asarray(ps.spatial_basis(POINTS, 20))[order], atol=1e-8)


def test_a_large_map_needs_no_square_matrix():
    points = np.random.default_rng(2).random((20_000, 2))
    ps.spatial_basis(POINTS, 4)  # Its imports are not counted.
    tracemalloc.start()
    basis = np.asarray(ps.spatial_basis(points, 25))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15 * basis.nbytes and share_left(basis, SURFACES["waves"](*points.T)) < 0.02


@pytest.mark.parametrize(
    ("points", "size", "message"),
    [
        (POINTS.T, 3, r"shape \(locations, 2\)"),
        ([[0, 0], [1, np.nan]], 1, "location 1 has coordinates"),
        ([["a", "b"]], 1, "must be numbers"),
        ([[0, 0], [0, 0], [1, 1]], 3, "only 2 distinct places"),
        (POINTS, 2.5, "size must be an integer"),
    ],
)
def test_bad_arguments(points, size, message):
    with pytest.raises(ValueError, match=message):
        ps.spatial_basis(points, size)
