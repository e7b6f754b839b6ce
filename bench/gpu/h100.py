"""Compile for an NVIDIA H100 on a machine with no GPU, and read the compiled program.

Nothing runs, so this gives memory, kernels and traffic, and no time.
"""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
from jax.experimental import topologies

CARD = """gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 device_memory_size: 84978434048
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  cuda_compute_capability { major: 9 minor: 0 } }
platform_name: "CUDA" dnn_version_info { major: 9 minor: 10 } device_description_str: "NVIDIA H100"
"""
INSTRUCTION = re.compile(r"(%[\w.-]+) = (.*?) ([\w-]+)\((.*?)\)")


class Body(NamedTuple):
    """The entry, a loop's body or a branch: its kernels, and the values they read and write."""

    entry: bool
    kernels: int
    values: int


def compile_for_h100(function: Callable[..., Any], *arguments: Any) -> jax.stages.Compiled:
    """Only the shapes and dtypes of the arguments matter."""
    topology = topologies.get_topology_desc(platform="cuda", target_config=CARD, topology="1x1x1")
    card = jax.sharding.SingleDeviceSharding(topology.devices[0])
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=card), arguments
    )
    jax.clear_caches()  # A trace for the CPU would not do: the library plans from the back end.
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        return jax.jit(function).lower(*shapes).compile()


def traffic(compiled: jax.stages.Compiled) -> list[Body]:
    """Each kernel counts the whole of its operands and results, even if it touches a slice."""
    bodies = []
    for computation in (compiled.as_text() or "").split("\n\n"):
        sizes, moved = {}, []
        for name, shapes, kind, operands in INSTRUCTION.findall(computation):
            arrays = re.findall(r"\w+\[([\d,]*)\]", shapes)
            sizes[name] = sum(math.prod(int(n) for n in axes.split(",") if n) for axes in arrays)
            if kind in ("fusion", "custom-call", "copy"):
                read = (sizes.get(operand, 0) for operand in re.findall(r"%[\w.-]+", operands))
                moved.append(sizes[name] + sum(read))
        if moved:
            bodies.append(Body(computation.startswith("ENTRY"), len(moved), sum(moved)))
    return bodies
