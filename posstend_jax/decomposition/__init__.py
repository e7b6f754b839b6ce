"""The penalised Poisson fit of a smooth background and sparse hot-spots."""

from posstend_jax.decomposition.fit import Decomposition, decompose

__all__ = ["Decomposition", "decompose"]
