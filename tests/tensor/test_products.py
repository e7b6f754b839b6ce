import functools

import jax
import numpy as np
import pytest
import scipy.linalg

import posstend_jax as ps
from posstend_jax.tensor.products import expand, project
from posstend_jax.xla.unrolled import unrolled_expand, unrolled_project, unrolled_project_pair

SHAPES = [
    ((5, 4), (2, 3)),
    ((9, 4, 3), (2, 3, 2)),
    ((3, 4, 2, 8), (2, 3, 2, 2)),
    ((90, 70, 3), (4, 3, 2)),
]


@pytest.mark.parametrize(("shape", "sizes"), SHAPES)
def test_products_equal_the_kronecker_ones(shape, sizes):
    random = np.random.default_rng(0)
    bases = tuple(random.normal(size=pair) for pair in zip(shape, sizes, strict=True))
    design = functools.reduce(np.kron, bases)
    cores, weights = random.normal(size=(2, *sizes)), random.random(shape)
    close = functools.partial(np.testing.assert_allclose, atol=1e-9)
    close(ps.tucker(cores, bases).reshape(2, -1), cores.reshape(2, -1) @ design.T)
    close(jax.jit(project)(weights, bases).ravel(), weights.ravel() @ design)
    close(ps.weighted_gram(weights, bases), design.T @ (weights.reshape(-1, 1) * design))


def test_unrolled_products_and_their_gradients_equal_the_plain_ones():
    random = np.random.default_rng(3)
    core, bases = (
        random.normal(size=(2, 4, 3)),
        (random.normal(size=(5, 2)), None, random.normal(size=(7, 3))),
    )

    def loss(core, bases, up, down):
        return (down(up(core, bases) ** 2, bases) * core).sum()

    both = jax.jit(jax.value_and_grad(loss, (0, 1)), static_argnums=(2, 3))
    plain, unrolled = (
        both(core, bases, expand, project),
        both(core, bases, unrolled_expand, unrolled_project),
    )
    jax.tree.map(np.testing.assert_allclose, unrolled, plain)


@pytest.mark.parametrize("columns", [None, 4, 62])
def test_a_pair_of_projections_equals_the_kronecker_ones(columns):
    random = np.random.default_rng(4)
    tensor, last = random.normal(size=(5, 7)), columns and random.normal(size=(7, columns))
    first = random.normal(size=(5, 2)), random.normal(size=(7, 3))
    one, other = jax.jit(unrolled_project_pair)(tensor, first, (None, last))
    np.testing.assert_allclose(one.ravel(), tensor.ravel() @ np.kron(*first))
    np.testing.assert_allclose(other, tensor @ last if columns else tensor)


def test_mode_product():
    random = np.random.default_rng(1)
    tensor, matrix = random.normal(size=(3, 4, 5)), random.normal(size=(2, 4))
    expected = np.einsum("ijk,mj->imk", tensor, matrix)
    np.testing.assert_allclose(ps.mode_product(tensor, matrix, 1), expected)
    np.testing.assert_allclose(ps.mode_product(tensor, matrix, -2), expected)
    assert ps.mode_product(tensor.astype("f4"), matrix.astype("f4"), 1).dtype == np.float32


def test_an_identity_mode_gives_the_blocks_of_the_gram_matrix():
    random = np.random.default_rng(2)
    weights, first, last = (random.random(shape) for shape in ((5, 3, 4), (5, 2), (4, 2)))
    blocks = ps.weighted_gram(weights, (first, ps.identity_basis(3), last))
    design = functools.reduce(np.kron, (np.eye(3), first, last))
    dense = design.T @ (weights.transpose(1, 0, 2).reshape(-1, 1) * design)
    np.testing.assert_allclose(scipy.linalg.block_diag(*blocks), dense, atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ps.mode_product(np.ones((2, 3)), np.ones((4, 2)), 1), "3 columns"),
        (lambda: ps.mode_product(np.ones((2, 3)), np.ones((4, 2)), 2), "no mode 2"),
        (lambda: ps.weighted_gram(np.ones((2, 3)), (None,)), "2 bases"),
        (lambda: ps.tucker(np.ones((2, 3)), (None, ps.identity_basis(4))), r"bases\[1\]"),
    ],
)
def test_bad_shapes(call, message):
    with pytest.raises(ValueError, match=message):
        call()
