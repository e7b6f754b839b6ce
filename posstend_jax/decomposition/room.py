"""Say so before sparse or streamed counts lead to whole tensors in memory."""

import math
import warnings

import numpy as np

from posstend_jax.decomposition.objective.problem import Problem, core_shape
from posstend_jax.decomposition.solvers.linear.gram import is_direct
from posstend_jax.decomposition.solvers.plan import Plan
from posstend_jax.notices import PosstendWarning
from posstend_jax.tensor.memory import device_memory
from posstend_jax.tensor.storage.count_tensor import CountTensor, is_dense

NOTICED = 2**30  # Bytes on a device, above which there is a warning.
CORES = 16  # Arrays the size of the hot-spot core, in a fit by working sets.
WHOLE_BYTES = 48  # A cell, in the functions that work on the host.


def check_room(plan: Plan, problem: Problem, lambdas: int) -> None:
    """Warn if they are large, and raise if they cannot fit."""
    if is_dense(problem.counts):
        return
    shape, needs = problem.counts.shape, {}
    cells, core = math.prod(shape), math.prod(core_shape(shape, problem.hotspot))
    if plan.dense:
        fix = (
            "dense=False, and call list_hotspots" if problem.cellwise else "smaller hot-spot bases"
        )
        needs[f"The hot-spot cores are dense: pass {fix}."] = lambdas * core
    if plan.working_sets:
        needs["FISTA keeps copies of the hot-spot core: use smaller bases."] = CORES * core
    elif plan.solver == "fista":
        needs["FISTA keeps a weight for each cell, and Newton's method none."] = cells
    if not is_direct(shape, problem.background):
        needs["So large a background keeps a weight for each cell: use smaller bases."] = cells
    causes = " ".join(text for text, size in needs.items() if size >= max(needs.values()) / 4)
    _check(sum(needs.values()) * problem.dtype.itemsize / plan.shards, causes)


def whole(problem: Problem) -> Problem:
    """With plain arrays, and NaN for a missing count, for code that works on all the cells."""
    if not is_dense(problem.counts):
        _check(problem.counts.size * WHOLE_BYTES, "It makes the counts dense: give it a slice.")
    counts, population = (
        np.asarray(array, problem.dtype) if isinstance(array, CountTensor) else array
        for array in (problem.counts, problem.population)
    )
    return problem._replace(counts=counts, population=population)


def _check(need: float, causes: str) -> None:
    message = f"This needs {need / 1e9:,.1f} GB beside the counts"
    if need > (there := device_memory()):
        raise MemoryError(f"{message}, and the device has {there / 1e9:,.1f}. {causes}")
    if need > NOTICED:
        warnings.warn(f"{message}. {causes}", PosstendWarning, stacklevel=4)
