"""How much memory a device has."""

import math
import os

import jax

from posstend_jax.tensor.cgroups import cgroup_limits


def device_memory() -> float:
    """In bytes: a GPU's own, or the host's within any container's limit. Infinity if unknown."""
    if statistics := jax.local_devices()[0].memory_stats():
        return statistics.get("bytes_limit", math.inf)
    sizes = [limit for limit, _ in cgroup_limits()]
    if hasattr(os, "sysconf"):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(sizes, default=math.inf)
