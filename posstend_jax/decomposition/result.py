"""What `decompose` returns."""

from collections import namedtuple
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from posstend_jax.tensor.serialising import serialisable

FIELDS = ("background_core", "hotspot_core", "converged", "steps", "residual", "lambdas")


@serialisable
@jax.tree_util.register_pytree_with_keys_class
class Decomposition(namedtuple("Decomposition", FIELDS)):
    """A fit for each lambda. Every field's leading axis is the lambdas, in the order given.

    It is a named tuple of the first six. `coefficients` is not unpacked with them, but survives
    `_replace`, pickling, `jax.export` and JAX's transformations.

    Attributes:
        background_core: `tucker(background_core, background)` is the background log rate, before
            any covariates' terms are added.
        hotspot_core: `tucker(hotspot_core, hotspot)` is the hot-spots' log rate ratio, and with
            the identity basis so is the core itself. None if `dense=False` left it out.
        converged: Whether the optimality conditions hold, to the tolerance or to rounding.
        steps: The gradients that the solver evaluated.
        residual: The largest violation of an optimality condition, as a fraction of lambda.
            Covariates count as if standardised, and a badly conditioned basis as if orthogonal.
        lambdas: The penalties.
        coefficients: (lambdas, covariates): the log rate ratio for a unit of each covariate.
    """

    background_core: Float[Array, "lambdas *background"]
    hotspot_core: Float[Array, "lambdas *hotspot"] | None
    converged: Bool[Array, " lambdas"]
    steps: Int[Array, " lambdas"]
    residual: Float[Array, " lambdas"]
    lambdas: Float[Array, " lambdas"]
    _coefficients: Any = None

    @property
    def coefficients(self) -> Float[Array, "*lambdas covariates"]:
        if self._coefficients is None:
            return jnp.zeros((*jnp.shape(self.lambdas), 0), jnp.result_type(self.lambdas))
        return self._coefficients

    def _replace(self, **changes: Any) -> "Decomposition":  # type: ignore
        coefficients = changes.pop("coefficients", self._coefficients)
        return self.tree_unflatten(None, (*super()._replace(**changes), coefficients))

    __replace__ = _replace  # type: ignore

    def __repr__(self) -> str:
        extra = "" if self._coefficients is None else f", coefficients={self._coefficients!r}"
        return f"{super().__repr__()[:-1]}{extra})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        fields = self._asdict() | {"coefficients": self._coefficients}
        return [(jax.tree_util.GetAttrKey(name), value) for name, value in fields.items()], None

    @classmethod
    def tree_unflatten(cls, _: None, values: Any) -> "Decomposition":
        *fields, coefficients = values
        fit = cls(*fields)
        fit._coefficients = coefficients
        return fit
