"""`roughness`, `direction` and `groups`. Each case is one compilation, so it holds several."""

import jax
import numpy as np
import pytest

import posstend_jax as ps
from tests.decomposition.oracle import (
    assert_optimal,
    design,
    log_rates,
    overdispersed,
    quadratic,
    rows,
    simulate,
    splines,
)

pytestmark = pytest.mark.usefixtures("quick_compilation")

SHAPE, LAMBDAS = (8, 3, 7), [12.0, 4.0]
CURVES, PLACES = splines(SHAPE, (5, 2, 4)), splines(SHAPE, (None, None, 3))
SLOPES, BENDS = (np.asarray(ps.difference_penalty(*order)) for order in ((5, 1), (4, 2)))
GRAPH = np.asarray(ps.graph_penalty(np.eye(8, k=1) + np.eye(8, k=4)))


def table():
    """With three places that have no case, a missing series, and one that is high throughout."""
    counts, population = simulate(SHAPE)
    counts[:3], counts[4, 1], counts[6, 0] = 0, np.nan, 2 * counts[6, 0]
    return counts, population


def by_cvxpy(counts, population, lam, background, roughness, direction="both", groups=()):
    import cvxpy as cp

    seen, x = ~np.isnan(counts).ravel(), design(SHAPE, background)
    core, hot = cp.Variable(x.shape[1]), cp.Variable(counts.size)
    eta = (x @ core + hot + np.log(np.broadcast_to(population, SHAPE)).ravel())[seen]
    members = cp.reshape(hot, (-1, SHAPE[-1] if groups else 1), order="C")
    matrix = cp.psd_wrap(quadratic([b.shape[1] for b in background], roughness))
    objective = cp.sum(cp.exp(eta)) - counts.ravel()[seen] @ eta + cp.quad_form(core, matrix) / 2
    objective += lam * cp.sum(cp.norm(members, axis=1))
    signs = {"both": [], "up": [hot >= 0], "down": [hot <= 0]}[direction]
    cp.Problem(cp.Minimize(objective / 100), signs).solve("CLARABEL", tol_gap_rel=1e-10)
    return np.r_[core.value, hot.value]


@pytest.mark.parametrize(
    ("solver", "terms"),
    [
        ("newton", {"direction": "up"}),
        ("fista", {"direction": "down"}),
        ("fista", {"groups": (2,)}),
    ],
    ids=["rises", "falls", "groups"],
)
def test_the_fit_is_optimal_and_is_cvxpys(solver, terms):
    terms = terms | {"roughness": (3 * SLOPES, None, 20 * BENDS)}
    problem = (*table(), LAMBDAS, CURVES)
    fit = ps.decompose(*problem, solver=solver, memory=5_000, **terms)
    assert_optimal(fit, *problem, **terms)
    ours = np.hstack([rows(fit.background_core), rows(fit.hotspot_core)])
    np.testing.assert_allclose(ours[1], by_cvxpy(*table(), LAMBDAS[1], CURVES, **terms), atol=1e-3)
    assert np.count_nonzero(fit.hotspot_core[1]) > 10
    if "groups" in terms:
        assert set(np.count_nonzero(fit.hotspot_core, axis=-1).ravel().tolist()) == {0, 7}


def test_a_graph_gives_empty_places_a_finite_rate_and_leaves_room_for_their_covariate():
    """Each place has its own coefficients, so without the penalty they would span the covariate."""
    (counts, population), wealth = table(), np.arange(8.0)[:, None, None] % 3
    terms = {"dispersion": 0.02, "covariates": [wealth]}

    @jax.jit
    @jax.vmap
    def fits(matrix):
        return ps.decompose(
            counts, population, LAMBDAS, PLACES, roughness=(matrix, None, None), **terms
        )

    found = fits(np.stack([30 * GRAPH, 3000 * GRAPH, -GRAPH, np.eye(8, k=1)]))
    for k, multiple in enumerate((30, 3000)):
        fit = jax.tree.map(lambda leaf, k=k: np.asarray(leaf)[k], found)
        terms["roughness"] = (multiple * GRAPH, None, None)
        assert_optimal(fit, counts, population, LAMBDAS, PLACES, **terms)
        assert log_rates(fit, SHAPE, PLACES)[0].min() > -8 and fit.coefficients.all()
    assert not found.converged[2:].any() and np.isnan(found.background_core[2:]).all()


def test_groups_of_one_sign_in_float32_from_the_default_grid():
    (counts, population), terms = table(), {"groups": (1, 2), "direction": "up"}
    counts[:3], terms["weights"] = np.nan, np.linspace(0.5, 2, 8)[:, None, None]
    bases = splines(SHAPE, (1, 1, 2)), splines(SHAPE, (None, None, 4))
    fit = ps.decompose(counts.astype(np.float32), population, None, *bases, **terms)
    assert_optimal(fit, counts, population, fit.lambdas, *bases, **terms)
    assert not fit.hotspot_core[0].any() and fit.hotspot_core[1].any()


def test_more_splines_than_periods_by_conjugate_gradients_until_float32_cannot_hold_the_penalty():
    (counts, population), background = simulate((4, 30)), splines((4, 30), (2, 70))
    problem = (counts.astype(np.float32), population, LAMBDAS, background)
    roughness = (None, 300 * np.asarray(ps.difference_penalty(70)))
    fit = ps.decompose(*problem, roughness=roughness)
    assert_optimal(fit, *problem, roughness=roughness, within=1e-2)
    assert fit.steps.max() < 30
    assert not ps.decompose(*problem, roughness=(None, 1e6 * roughness[1])).converged.any()


def test_a_penalty_is_on_the_given_coefficients_of_a_badly_conditioned_basis():
    background = (*CURVES[:2], 0.01 * np.c_[np.ones(7), np.arange(7.0) + 90, np.arange(7.0)])
    problem, roughness = (*table(), LAMBDAS, background), (1e-3 * SLOPES, None, 1e-5 * np.eye(3))
    fit = ps.decompose(*problem, roughness=roughness, tolerance=1e-9)  # In the orthogonal basis.
    assert_optimal(fit, *problem, roughness=roughness, within=1e-6)


def test_the_chosen_roughness_follows_the_truth_and_the_dispersion_allows_for_it():
    random, time = np.random.default_rng(0), np.linspace(0, 1, 40)
    background, bends = splines((10, 40), (None, 20)), (None, ps.difference_penalty(20))
    choices = [
        ps.select_roughness(
            overdispersed(random, 50 * np.exp(trend) * np.ones((10, 1)), 0.02),
            None,
            background,
            bends,
            dispersion=0.02,
            candidates=10.0 ** np.arange(-1, 6),
        )
        for trend in (time, np.sin(12 * time))
    ]
    assert choices[0].multiples[1] >= 1000 and choices[1].multiples[1] <= 10
    np.testing.assert_array_equal(choices[0].roughness[1], choices[0].multiples[1] * bends[1])
    # 200 coefficients count for some 25. Counting them all would inflate the estimate.
    counts = overdispersed(random, 50 * np.exp(time) * np.ones((10, 1)), 0.02)
    found = ps.estimate_dispersion(counts, None, background, roughness=choices[0].roughness)
    assert abs(found.dispersion - 0.02) < 3 * found.standard_error < 0.01
    with pytest.raises(ValueError, match="graph_penalty"):
        ps.select_roughness(counts, None, background, (np.eye(10, k=1), None))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"roughness": SLOPES}, "a tuple of 3 matrices"),
        ({"roughness": (GRAPH, None, None)}, r"roughness\[0\] must have shape \(5, 5\)"),
        ({"roughness": (None, 2.0, None)}, r"roughness\[1\] must have shape"),
        ({"direction": "rises"}, "direction must be"),
        ({"groups": (2, -1)}, "names mode 2 twice"),
        ({"groups": 3}, "groups must be modes"),
        ({"groups": "time"}, "groups must be modes"),
        ({"groups": 2, "weights": np.ones(7)}, "A group has one weight"),
        ({"groups": 2, "solver": "newton"}, "no groups"),
    ],
)
def test_bad_terms_are_named(terms, message):
    with pytest.raises(ValueError, match=message):
        ps.decompose(*table(), LAMBDAS, CURVES, **terms)
