"""The penalised Poisson fit of a smooth background and sparse hot-spots."""

from posstend_jax.decomposition.fit import Decomposition, decompose
from posstend_jax.decomposition.selection import select_basis_sizes, select_lambda
from posstend_jax.decomposition.statistic import tiled_statistic

__all__ = ["Decomposition", "decompose", "select_basis_sizes", "select_lambda", "tiled_statistic"]
