"""Compiler options for programs that take longer to compile than to run."""

from functools import cache
from typing import Any

import jax

# The CPU's older code generator is twice as quick, and its code a little slower. JAX 0.12 lacks it.
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False}
# A third of the time to compile, and five times the time to run.
_UNOPTIMISED = {"xla_backend_optimization_level": 0}


@cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def quick_options(optimised: bool) -> dict[str, Any]:
    """`compiler_options` that shorten compiling on a CPU, as far as this JAX knows them."""
    if jax.default_backend() != "cpu":
        return {}
    wanted = _OLDER_GENERATOR | ({} if optimised else _UNOPTIMISED)
    return {name: value for name, value in wanted.items() if _is_known(name, value)}
