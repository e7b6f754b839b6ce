"""Build X'WX from the cells' weights, and choose how to solve systems in it.

Identity modes make the matrix block diagonal. Blocks of moderate size are factorised; beyond that
the matrix is never formed, and systems are solved by preconditioned conjugate gradients.
"""

import math

from jaxtyping import Array, ArrayLike

from posstend_jax.decomposition.objective.cells import Cells
from posstend_jax.decomposition.solvers.cholesky import factorised
from posstend_jax.decomposition.solvers.conjugate_gradients import iterated
from posstend_jax.decomposition.solvers.curvature import Curvature
from posstend_jax.tensor.products import Matrices, gram_blocks, row_products
from posstend_jax.tensor.tiling import Tiling, core_axis

LARGEST_BLOCK = 1024
LARGEST_BASIS = 64


class Gram:
    """Builds X'WX in two stages: `summarise` each tile's weights, and `invert` their sweep."""

    def __init__(self, bases: Matrices, shape: tuple[int, ...], tiling: Tiling) -> None:
        sizes = [basis.shape[1] for basis in bases if basis is not None]
        blocks = math.prod(n for n, basis in zip(shape, bases, strict=True) if basis is None)
        block = math.prod(sizes)
        self.bases, self.tiling = bases, tiling
        self.direct = (
            block <= LARGEST_BLOCK
            and max(sizes, default=0) <= LARGEST_BASIS
            and blocks * block**2 <= max(math.prod(shape), 4 * LARGEST_BLOCK**2)
        )
        self.pairs = row_products(bases) if self.direct else bases
        self.axis = core_axis(tiling, bases) if self.direct else tiling.mode

    def summarise(self, cells: Cells, weights: Array) -> Array:
        """A tile's share of the matrix's entries, or just its weights, to gather along `axis`."""
        return cells.project(weights, self.pairs) if self.direct else weights.reshape(cells.shape)

    def invert(
        self, summary: Array, ridge: ArrayLike, accuracy: float = 1e-2, limit: int = 200
    ) -> Curvature:
        """Conjugate gradients cut the residual by the factor `accuracy`, or take `limit` steps."""
        if self.direct:
            return factorised(gram_blocks(summary, self.bases), self.bases, ridge)
        return iterated(summary, self.bases, self.tiling, ridge, accuracy, limit)
