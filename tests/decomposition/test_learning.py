import jax
import numpy as np
import pytest

import posstend_jax as ps
from tests.decomposition.oracle import design, overdispersed, splines

pytestmark = pytest.mark.usefixtures("quick_compilation")

SHAPE, RANKS = (60, 20, 50), (3, 3, 3)


def low_rank(random, shape=SHAPE, rank=3):
    factors = [random.normal((1.4, 0, 0), (0.15, 0.7, 0.6), (n, 3))[:, :rank] for n in shape]
    return np.exp(np.einsum("ir,jr,kr->ijk", *factors)), factors


def outside(bases, factors):
    """The largest share of a true factor that lies outside the learned span."""
    rests = [
        f - b @ np.linalg.lstsq(b, f)[0]
        for b, f in zip(map(np.asarray, bases), factors, strict=True)
    ]
    return max(
        (np.linalg.norm(r, axis=0) / np.linalg.norm(f, axis=0)).max()
        for r, f in zip(rests, factors, strict=True)
    )


@pytest.mark.parametrize("seed", range(10, 13))
def test_planted_cells_rank_as_they_do_against_the_true_background(seed):
    random = np.random.default_rng(seed)
    mean, _ = low_rank(random)
    planted = random.permutation(mean.size).reshape(SHAPE) < 30
    counts = random.poisson(mean + 4.5 * planted * np.sqrt(mean)).astype(float)
    bases = ps.learn_bases(counts, None, RANKS)
    fit = ps.decompose(counts, None, 15.0, bases, dense=False)

    def found(mean):
        return planted.ravel()[
            np.argsort((np.sqrt(mean) - np.sqrt(counts + 0.25)).ravel())[:30]
        ].sum()

    learned = np.exp(ps.tucker(fit.background_core[0], bases))
    assert found(learned) >= found(mean) - 2 >= 12
    # Each of the 390 free parameters takes one cell's noise, give or take sqrt(2 * 390).
    assert ((learned - mean) ** 2 / mean).sum() < 390 + 4 * 28
    np.testing.assert_allclose(bases[0].T @ bases[0], 60 * np.eye(3), atol=1e-9)


def test_huge_counts_gaps_and_an_empty_place_do_not_distort_the_bases():
    random = np.random.default_rng(0)
    mean, factors = low_rank(random)
    counts = random.poisson(mean).astype(float)
    counts[random.random(SHAPE) < 0.3] = np.nan
    clean = outside(ps.learn_bases(counts, None, RANKS), factors)
    counts[random.random(SHAPE) < 0.002] = 1e6
    assert outside(ps.learn_bases(counts, None, RANKS), factors) < 1.2 * clean < 0.1
    counts[0], counts[1] = 0, np.nan
    bases = ps.learn_bases(counts, None, RANKS)
    assert outside([bases[0][2:], *bases[1:]], [factors[0][2:], *factors[1:]]) < 0.1


@pytest.mark.slow
def test_every_term_in_tiles_is_stationary_and_has_derivatives():
    random, shape = np.random.default_rng(0), (7, 4, 9)
    weather, population = random.normal(10, 2, shape), random.uniform(1, 3, (7, 1, 1))
    counts = overdispersed(
        random, population * low_rank(random, shape, 2)[0] * np.exp(0.1 * weather), 0.01
    )
    counts[0, 0, 0], counts[3, 2, 4] = np.nan, 5000
    (curve,), change, signs = splines((9,), (3,)), random.normal(size=shape), random.normal(size=7)

    def learned(step):
        model = {"dispersion": 0.01 + step / 100, "covariates": [weather + step * change]}
        bases = ps.learn_bases(
            counts + 10 * step * change,
            population,
            (2, None, curve),
            tolerance=1e-15,
            memory=6000,
            **model,
        )
        return signs @ bases[0][:, 1], bases[0]

    steps = np.array([0, 1e-5, -1e-5, np.nan])
    (values, places), slopes = jax.jit(jax.vmap(jax.value_and_grad(learned, has_aux=True)))(steps)
    assert slopes[0] == pytest.approx(float(values[1] - values[2]) / 2e-5, rel=1e-3)
    assert np.isnan(places[3]).all()

    # Refit the core by plain reweighting. The slope in the learned basis is then 0 too.
    x = np.c_[design(shape, (places[0], None, curve)), weather.ravel()]
    y, n = np.nan_to_num(counts).ravel(), np.where(np.isnan(counts), 0, population).ravel()
    level = np.log(y.sum() / n.sum())
    theta = np.linalg.lstsq(x, np.log((y + 1) / np.maximum(n, 1)))[0]
    for _ in range(300):
        mean = n * np.exp(x @ theta)
        weight = mean / (1 + 0.01 * mean)
        bound = 2.5 * np.sqrt(weight) + (1 + 0.02 * mean) / (1 + 0.01 * mean)
        score = np.clip((mean - y) / (1 + 0.01 * mean), -bound, bound) + 1e-3 * (x @ theta - level)
        theta -= np.linalg.solve(x.T * (weight + 1) @ x, score @ x)
    slope = np.einsum("ijk,ajc,kc->ia", score.reshape(shape), theta[:-1].reshape(2, 4, 3), curve)
    assert np.abs(slope).max() < 1e-5


def test_bad_values_raise_and_an_unsettled_fit_warns():
    counts = np.random.default_rng(0).poisson(20, SHAPE).astype(float)
    with pytest.raises(ValueError, match="need a case"):
        ps.learn_bases(0 * counts, None, RANKS)
    with pytest.raises(ValueError, match="negative"):
        ps.learn_bases(counts - 10, None, RANKS)
    with pytest.warns(ps.PosstendWarning, match="had not settled"):
        ps.learn_bases(counts[:5, :, 0], None, (2, 2), max_steps=1)


@pytest.mark.parametrize(
    ("ranks", "message"),
    [
        ((3, 21, 3), r"ranks\[1\] must be an integer from 1 to 20"),
        ((3, 0, 3), r"ranks\[1\]"),
        ((3, 2.5, 3), r"ranks\[1\]"),
        (3, "an entry for each mode"),
        ((3, 3), "an entry for each mode"),
        ((None, None, None), "no basis to learn"),
        ((5, 2, 2), "multiply to 4"),
        ((3, 3, np.ones((7, 2))), r"ranks\[2\] must be a matrix with 50 rows"),
    ],
)
def test_bad_ranks_are_named(ranks, message):
    with pytest.raises(ValueError, match=message):
        ps.learn_bases(np.ones(SHAPE), None, ranks)
