"""X'WX, the curvature of the likelihood in the background core, as the maps that solvers need."""

from collections.abc import Callable
from typing import NamedTuple

from jax import lax
from jaxtyping import Array

Operator = Callable[[Array], Array]


class Curvature(NamedTuple):
    """Maps of cores: X'WX + ridge, nearly its inverse, and a bound on |X'WX| times a core."""

    multiply: Operator
    solve: Operator
    amplify: Operator

    def divide(self, right: Array) -> Array:
        """`solve`, with a derivative even where it takes steps."""
        return lax.custom_linear_solve(
            self.multiply, right, lambda _, b: self.solve(b), symmetric=True
        )

    def refined(self, right: Array) -> Array:
        """`solve`, corrected once by its own residual."""
        first = self.solve(right)
        return first + self.solve(right - self.multiply(first))
