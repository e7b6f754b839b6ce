"""The unpenalised part of the log rate, as a linear map of one array, applied a tile at a time.

That array, `smooth`, is the background core. With covariates it is a vector instead: the core,
flattened, and then a coefficient for each standardised covariate.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from posstend_jax.decomposition.objective.cells import Cells, cell_reader
from posstend_jax.decomposition.objective.exp_log import poisson_mean
from posstend_jax.decomposition.objective.problem import Problem, Standardising, core_shape
from posstend_jax.tensor.products import HIGHEST, expand, extreme_rows
from posstend_jax.tensor.tiling import Tiling, core_axis, sweep

Shares = tuple[Array, ...]


class Design:
    """A problem cut into tiles.

    Attributes:
        axes: How `sweep` gathers the shares of `project`.
        hotspot_axis: The same for a projection on the hot-spot bases.
        coupled: The axes of `smooth` along which coefficients affect each other's optimum.
    """

    def __init__(self, problem: Problem, tiling: Tiling) -> None:
        self.problem, self.tiling, self.bases = problem, tiling, problem.background
        self.standardising = problem.standardising
        self.read = cell_reader(problem, tiling)
        self.core_shape = core_shape(problem.counts.shape, self.bases)
        self.hotspot_axis = core_axis(tiling, problem.hotspot)
        self.axes: tuple[int | None, ...] = (core_axis(tiling, self.bases),)
        self.roughness, self.links = problem.roughness, problem.roughness.links(self.bases)
        self.coupled = tuple(
            k for k, b in enumerate(self.bases) if b is not None or k in self.links
        )
        if self.standardising:
            self.axes, self.coupled = (*self.axes, None), (0,)

    def sweep(self, visit: Callable[[Cells], Any], axes: Any) -> Any:
        """`tiling.sweep`, for a function of each tile's cells."""
        return sweep(lambda tile: visit(self.read(tile)), self.tiling, axes)

    def pack(self, core: Array, standardised: Array | float = 0.0) -> Array:
        """`smooth`, from its two parts."""
        if not self.standardising:
            return core
        return jnp.append(core, standardised + jnp.zeros_like(self.standardising.sizes))

    def unpack(self, smooth: Array) -> tuple[Array, Array]:
        """The two parts of `smooth`, when there are covariates."""
        count = self.problem.covariate_count
        return smooth[:-count].reshape(self.core_shape), smooth[-count:]

    def as_given(self, smooth: Array) -> tuple[Array, Array | None]:
        """The background core, and the coefficients of the covariates as the user gave them."""
        if not self.standardising:
            return smooth, None
        (core, standardised), (spanned, mixing, _) = self.unpack(smooth), self.standardising
        core -= jnp.tensordot(standardised, spanned, 1, precision=HIGHEST)
        return core, jnp.matmul(mixing, standardised, precision=HIGHEST)

    def expand(self, cells: Cells, smooth: Array) -> Array:
        """The cells' background log rates."""
        core, coefficients = self.as_given(smooth)
        return cells.expand(core, self.bases, coefficients)

    def mean(self, cells: Cells, smooth: Array, hotspot: Array | None = None) -> Array:
        """The cells' background means, or with a hot-spot core their fitted ones."""
        log_rate = self.expand(cells, smooth)
        if hotspot is not None:
            log_rate += cells.expand(hotspot, self.problem.hotspot)
        return poisson_mean(cells.population, log_rate)

    def project(self, cells: Cells, values: Array) -> Shares:
        """A tile's shares of the adjoint of `expand`, to gather along `axes` and then `finish`."""
        share = cells.project(values, self.bases)
        return (share, cells.project_on_covariates(values)) if self.standardising else (share,)

    def finish(self, shares: Shares, smooth: Array | None = None) -> Array:
        """The adjoint of `expand`, from all the shares, plus the roughness's slope at `smooth`."""
        if self.roughness and smooth is not None:
            shares = shares[0] + self.roughness.multiply(self.as_given(smooth)[0]), *shares[1:]
        if not self.standardising:
            return shares[0]
        (core, products), (spanned, mixing, _) = shares, self.standardising
        mixed = jnp.matmul(products, mixing, precision=HIGHEST)
        return self.pack(core, mixed - jnp.tensordot(spanned, core, core.ndim, precision=HIGHEST))

    def border(self, cells: Cells, weights: Array) -> Shares:
        """`project` of the weights times each standardised covariate, stacked."""
        if not self.standardising:
            return ()
        zero = jnp.zeros(self.core_shape, weights.dtype)
        return lax.map(
            lambda unit: self.project(cells, weights * self.expand(cells, self.pack(zero, unit))),
            jnp.eye(self.problem.covariate_count, dtype=weights.dtype),
        )

    def finish_border(self, shares: Shares) -> tuple[Array, Array]:
        """The curvature's rows for the covariates: against the core, and against each other."""
        zero = jnp.zeros(self.core_shape, shares[0].dtype)
        units = jnp.eye(self.problem.covariate_count, dtype=zero.dtype)
        return jax.vmap(lambda s, unit: self.unpack(self.finish(s, self.pack(zero, unit))))(
            shares, units
        )

    @property
    def border_axes(self) -> tuple[int | None, ...]:
        """How `sweep` gathers the shares of `border`."""
        shifted = tuple(None if axis is None else axis + 1 for axis in self.axes)
        return shifted if self.standardising else ()

    def reach(self, step: Array) -> Array:
        """About the most that a step moves a log rate, in each block that it can move alone."""
        core, standardised = self.unpack(step) if self.standardising else (step, None)
        moves = jnp.abs(expand(core, extreme_rows(self.bases)))
        if standardised is None:
            return moves.max(self.coupled, keepdims=True)
        return moves.max() + jnp.abs(standardised).sum()

    def size(self, smooth: Array) -> Array:
        """How far rounding may move each entry of `smooth`, in units of the dtype's epsilon."""
        own = 2 + jnp.minimum(jnp.abs(smooth), 100)
        return own + self.term_size(smooth) + self.rounding(0.0, 2.0)

    def roughness_noise(self, smooth: Array) -> Array:
        """What rounding may do to the roughness's slope in the core, in the units of `size`."""
        size = self.size(smooth)
        return self.roughness.amplify(self.unpack(size)[0] if self.standardising else size)

    def term_size(self, smooth: Array) -> Array | float:
        """How large the covariates' terms are. The core may cancel them, but not their rounding."""
        coefficients = self.as_given(smooth)[1]
        if not self.standardising or coefficients is None:
            return 0.0
        return jnp.abs(self.standardising.sizes * coefficients).sum()

    def rounding(self, core: Array | float, coefficient: Array | float) -> Array | float:
        """Rounding errors laid out like `smooth`, the covariates' grown by their standardising."""
        if not self.standardising:
            return core
        core = jnp.broadcast_to(core, self.core_shape)
        return self.pack(core, coefficient * amplification(self.standardising))


def amplification(standardising: Standardising) -> Array:
    """For each standardised covariate, the size of the terms that cancel to make it."""
    return jnp.matmul(standardising.sizes, jnp.abs(standardising.mixing), precision=HIGHEST)
