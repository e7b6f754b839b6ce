import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import posstend_jax as ps
from tests.decomposition.oracle import simulate, splines

pytestmark = pytest.mark.usefixtures("quick_compilation")

SHAPE = (8, 5, 7)
BACKGROUND = splines(SHAPE, (3, 3, 3))


COUNTED = {
    "dispersion": np.linspace(0.02, 0.1, 5)[:, None],
    "covariates": [np.arange(7) % 2.0, np.random.default_rng(1).normal(size=SHAPE)],
}
ROUGH = {"roughness": (20 * np.asarray(ps.difference_penalty(3, 1)) + np.eye(3), None, None)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "extra", "memory"),
    [
        pytest.param("newton", {}, None, id="newton"),
        pytest.param(
            "newton",
            COUNTED | ROUGH | {"direction": "up"},
            5_500,
            id="newton in tiles, with every term",
        ),
        pytest.param("fista", ROUGH | {"groups": 2}, None, id="fista with groups"),
        pytest.param(
            "fista",
            COUNTED | {"hotspot": splines(SHAPE, (6, None, 5))},
            30_000,
            id="fista in tiles, with those and splines",
        ),
    ],
)
def test_both_modes_match_finite_differences_in_every_argument(solver, extra, memory):
    random = np.random.default_rng(0)
    counts, population = simulate(SHAPE)
    counts += 0.5  # So that a perturbed count stays valid.
    counts[0, 0, 0] = np.nan
    arguments = {
        "counts": counts,
        "population": population,
        "lambdas": np.array([4.0, 1e4, 9.0]),
        "background": BACKGROUND,
        "weights": random.uniform(0.8, 1.2, (5, 1)),
    } | extra
    static = {name: arguments.pop(name) for name in ("direction", "groups") if name in extra}

    def cores(arguments):
        fit = ps.decompose(**arguments, **static, solver=solver, memory=memory)
        return ravel_pytree((fit[:2], fit.coefficients))[0]

    @jax.jit
    def derivatives(arguments, tangent, cotangent):
        value, forward = jax.linearize(cores, arguments)
        (gradient,) = jax.linear_transpose(forward, arguments)(cotangent)
        return value, forward(tangent), ravel_pytree(gradient)[0] @ ravel_pytree(tangent)[0]

    cotangent = random.normal(size=jax.eval_shape(cores, arguments).shape)
    for name in arguments:
        tangent = jax.tree.map(np.zeros_like, arguments)
        tangent[name] = jax.tree.map(lambda a: random.normal(size=a.shape), arguments[name])
        moved = [
            jax.tree.map(lambda a, t, h=h: a + h * t, arguments, tangent) for h in (1e-6, -1e-6)
        ]
        above, below = (np.asarray(derivatives(at, tangent, cotangent)[0]) for at in moved)
        expected = (above - below) / 2e-6
        _, forward, reverse = derivatives(arguments, tangent, cotangent)
        assert np.abs(forward - expected).max() < 1e-3 * np.abs(expected).max(), name
        assert reverse == pytest.approx(cotangent @ expected, rel=1e-3), name

    # Zero and missing slices, a zero population, and lambdas that leave no hot-spot.
    counts[:4], counts[:, 0], population[5] = 0, np.nan, 0
    counts[5] = 0
    arguments["lambdas"] = np.array([4.0, 1e4, np.inf])
    for result in derivatives(arguments, jax.tree.map(np.ones_like, arguments), cotangent):
        assert np.isfinite(result).all()


def test_gradients_under_vmap_in_float32_with_an_identity_mode():
    """Scaling every population lowers every background coefficient by its logarithm."""
    batch = np.stack([simulate(SHAPE, seed, 100.0)[0] for seed in range(2)]).astype(np.float32)

    def level(log_scale, counts):
        bases = (None, *splines(SHAPE[1:], (1, 3)))
        fit = ps.decompose(counts, 100 * jnp.exp(log_scale), [6.0], bases, dense=False)
        return fit.background_core.mean()

    slopes = jax.jit(jax.vmap(jax.grad(level), (None, 0)))(np.float32(0), batch)
    np.testing.assert_allclose(slopes, -1, rtol=1e-3)


def test_a_gradient_on_ten_million_cells_holds_under_three_tensors():
    shape = (1000, 50, 200)
    counts, population = (jax.ShapeDtypeStruct(s, np.float32) for s in (shape, (1000, 1, 200)))

    def loss(counts, population):
        fit = ps.decompose(counts, population, [20.0, 9.0], splines(shape, (10, 6, 8)))
        return (fit.background_core**2).sum()

    program = jax.jit(jax.grad(loss, (0, 1))).lower(counts, population).compile()
    assert program.memory_analysis().temp_size_in_bytes <= 3 * 4 * 10**7


SMALL = (6, 7)
SMALL_DATA = simulate(SMALL)
SOLVERS = {
    "newton": {},
    "fista": {"solver": "fista"},
    "splines": {"hotspot": splines(SMALL, (4, None))},
}


def hotspot_size(solver, **arguments):
    given = {"counts": SMALL_DATA[0] + 0.5, "population": SMALL_DATA[1], "lambdas": 3.0}
    given |= {"background": splines(SMALL, (2, 3)), "tolerance": 1e-10} | SOLVERS[solver]
    return (ps.decompose(**given | arguments).hotspot_core ** 2).sum()


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_gradient_in_each_argument_alone(solver):
    """Each is traced, which is where a transpose fails, and lambda's is also run."""
    alone = {
        "counts": SMALL_DATA[0],
        "population": SMALL_DATA[1],
        "weights": np.ones(7),
        "dispersion": 0.01,
        "covariates": [np.arange(7) % 2.0],
        "background": splines(SMALL, (2, 3)),
    } | ({"hotspot": SOLVERS[solver]["hotspot"]} if solver == "splines" else {})
    for name, value in alone.items():
        slope = jax.grad(lambda value, name=name: hotspot_size(solver, **{name: value}))
        shapes = jax.eval_shape(slope, value)
        assert jax.tree.map(np.shape, shapes) == jax.tree.map(np.shape, value)
    size = jax.jit(jax.value_and_grad(lambda lam: hotspot_size(solver, lambdas=lam)))
    expected = float(size(3 + 1e-5)[0] - size(3 - 1e-5)[0]) / 2e-5
    assert expected < 0 and size(3.0)[1] == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "mixes"), [("newton", slice(4)), ("splines", slice(1, 2))])
def test_second_derivatives_in_every_mix_of_modes(solver, mixes):
    """FISTA's take longer to compile, so it has only the mix of `jax.hessian`."""

    def size(scale):
        return hotspot_size(solver, counts=scale * SMALL_DATA[0] + 0.5, lambdas=3 * scale**2)

    @jax.jit
    def derivatives(scale):
        pairs = list(itertools.product([jax.jacfwd, jax.jacrev], repeat=2))[mixes]
        return size(scale), [outer(inner(size))(scale) for outer, inner in pairs]

    below, (here, found), above = (derivatives(1 + h) for h in (-1e-4, 0.0, 1e-4))
    np.testing.assert_allclose(found, (below[0] - 2 * here + above[0]) / 1e-8, rtol=2e-3)
