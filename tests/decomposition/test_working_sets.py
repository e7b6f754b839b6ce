"""FISTA's working sets, on a tensor far smaller than they are meant for."""

import jax
import numpy as np
import pytest

import posstend_jax as ps
from posstend_jax.decomposition.objective.design import Design
from posstend_jax.decomposition.objective.problem import make_problem
from posstend_jax.decomposition.solvers import plan, subproblem, working_set
from posstend_jax.decomposition.solvers.banded import banded_expand, banded_project
from posstend_jax.tensor.tiling import Tiling
from tests.decomposition.oracle import assert_optimal, splines

pytestmark = pytest.mark.usefixtures("quick_compilation")

SHAPE = (41, 3, 40)
BASES = splines(SHAPE, (4, None, 3)), splines(SHAPE, (12, None, 10))
SET = 64


@pytest.fixture(autouse=True)
def small_working_sets(monkeypatch):
    monkeypatch.setattr(plan, "WORKING_SETS_ABOVE", 0)
    monkeypatch.setattr(subproblem, "LARGEST_SET", SET)


def table(decades=1.0):
    random = np.random.default_rng(0)
    population = 10 ** random.uniform(0.6, 0.6 + decades, (41, 1, 1))
    mean = population * np.ones(SHAPE)
    mean[5:13, 0, 10:20] *= 1.5
    mean[25:33, 2, 22:32] *= 1.5
    return random.poisson(mean).astype(float), population


def solved(counts, population, lambdas):
    """The steps and the non-zero coefficients of each lambda, in overlapping tiles."""
    fit = ps.decompose(counts, population, lambdas, *BASES, memory=400_000)
    assert_optimal(fit, counts, population, lambdas, *BASES)
    return np.asarray(fit.steps), np.count_nonzero(fit.hotspot_core, axis=(1, 2, 3))


def test_a_few_sweeps_find_a_few_coefficients():
    steps, found = solved(*table(), [40.0, 1e4, 20.0])
    assert found[1] == 0 < found[0] < found[2] < SET / 2 and steps.max() <= 15


def test_a_gpus_products_reach_the_optimum_where_irls_must_finish(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(working_set, "PATIENCE", 1)
    problem = (*table(decades=3), [40.0], *BASES)
    assert_optimal(ps.decompose(*problem), *problem)


def test_more_coefficients_than_a_set_holds():
    steps, found = solved(*table(), [40.0, 8.0, 6.0])
    assert found[1] > SET and steps.max() <= 25


@pytest.mark.parametrize("fill", [0, np.nan, 1000])
def test_tensors_that_the_separable_model_suits_badly_still_reach_the_optimum(fill):
    counts, population = table(decades=3)
    counts[:15, :, :12] = fill
    solved(counts, population, [40.0, 100.0, 20.0])


def test_a_bad_lambda_spoils_no_other():
    fit = ps.decompose(*table(), [40.0, np.nan, -1.0], *BASES, memory=400_000)
    assert fit.converged.tolist() == [True, False, False]


@pytest.mark.parametrize("mode", [0, 1])
def test_products_within_a_band_of_columns_equal_the_whole_ones(mode):
    """Tiles of 4 rows meet 6 of 14 columns at most, but for one that a stray entry widens."""
    random = np.random.default_rng(0)
    bases = tuple(np.array(ps.bspline_basis(30, 14, degree)) for degree in (2, 3))
    bases[mode][9, -1] = 0.5
    core, values = random.normal(size=(14, 14)), random.normal(size=(30, 30))

    @jax.jit
    def products(values, bases):
        design = Design(
            make_problem(values, None, None, bases, bases).aligned(), Tiling(mode, 30, 4)
        )
        return design.sweep(
            lambda cells: (
                banded_expand(cells, core, bases),
                banded_project(cells, cells.counts, bases),
            ),
            (mode, None),
        )

    expanded, projected = products(values, bases)
    np.testing.assert_allclose(expanded, bases[0] @ core @ bases[1].T, atol=1e-12)
    np.testing.assert_allclose(projected, bases[0].T @ values @ bases[1], atol=1e-12)


@pytest.mark.parametrize(
    ("step", "found", "learned"),
    [([1.0, 2.0], [1.5, 2.2], True), ([1.0, 2.0], [-1.0, 0.0], False), ([0, 0], [1.0, 0.0], False)],
)
def test_the_model_takes_on_a_plausible_curvature_and_no_other(step, found, learned):
    before = subproblem.Subproblem(np.arange(2), True, np.eye(2), np.ones(2), *np.zeros((2, 2)))
    after = jax.jit(subproblem.Subproblem.updated)(before, np.array(found), np.array(step, float))
    np.testing.assert_allclose(after.matrix @ np.array(step), found if learned else step)
    assert np.linalg.eigvalsh(after.matrix).min() > 0
    # Row sums bound a positive matrix exactly, so the least eigenvalue is 0 but for rounding.
    assert np.linalg.eigvalsh(np.diag(after.stiffness) - after.matrix).min() > -1e-14
