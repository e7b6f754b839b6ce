import numpy as np
import pytest
import scipy.sparse

import posstend_jax as ps

C = np.random.default_rng(0).normal(size=6)


def form(matrix):
    return C @ np.asarray(matrix) @ C


def test_differences():
    bends = [C[k - 1] - 2 * C[k] + C[(k + 1) % 6] for k in range(6)]
    assert form(ps.difference_penalty(6)) == pytest.approx(np.square(bends[1:-1]).sum())
    assert form(ps.difference_penalty(6, cyclic=True)) == pytest.approx(np.square(bends).sum())
    assert form(ps.difference_penalty(6, 0)) == pytest.approx(C @ C)


def test_a_graph_counts_each_pair_once_however_it_is_written():
    one_way = np.zeros((6, 6))
    one_way[0, 3], one_way[5, 1], one_way[2, 2] = 1, 2.5, 7
    expected = (C[0] - C[3]) ** 2 + 2.5 * (C[5] - C[1]) ** 2
    for neighbours in (one_way, one_way + one_way.T, scipy.sparse.csr_array(one_way)):
        assert form(ps.graph_penalty(neighbours)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ps.difference_penalty(2), "at least 3"),
        (lambda: ps.difference_penalty(5, -1), "order"),
        (lambda: ps.graph_penalty([[0, 1], [1, 2], [2, 0]]), "square"),
        (lambda: ps.graph_penalty([[0, -1], [0, 0]]), r"\(0, 1\) is -1"),
        (lambda: ps.graph_penalty([[1], [0, 2]]), "must be numbers"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
