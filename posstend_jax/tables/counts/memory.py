"""Whether a table will fit in memory, before any room is made for it."""

import math

import psutil

from posstend_jax.tables.options import Log
from posstend_jax.tensor.cgroups import cgroup_limits
from posstend_jax.wording import counted

# In bytes. Reading peaks at 31 a cell and keeps 8, and detection then adds 45.
_CELL, _REPORT, _PROGRAMS = 53, 21, 0.5e9  # `_REPORT` is for each delay of a cell.
_NEGLIGIBLE, _LARGE = 0.1e9, 3e9
_MOST = 0.7  # of what is available


def available_memory() -> int:
    """The bytes that this process can still take, with swap."""
    free = psutil.virtual_memory().available + psutil.swap_memory().free
    return min([free, *(limit - used for limit, used in cgroup_limits())])


def check_memory(shape: tuple[int, ...], unit: str, log: Log, delays: int = 0) -> None:
    """Refuse a table that cannot be read and searched here, and warn of one that barely can."""
    need = math.prod(shape) * (_CELL + _REPORT * delays)
    if need < _NEGLIGIBLE:
        return
    need, there = need + _PROGRAMS, available_memory()
    axes = [
        counted(shape[0], "location"),
        counted(shape[1], "category", "categories"),
        counted(shape[2], unit),
        *[counted(delays, "delay")] * (delays > 0),
    ]
    said = (
        f"A table of {' x '.join(axes)} needs about {need / 1e9:.1f} GB of memory to read and "
        f"search, and {there / 1e9:.1f} GB is available."
    )
    fix = (
        "To need less, give fewer --category columns, count by a longer --period, "
        f"{'lower --max-delay, ' * (delays > 0)}or keep a part with --where or --start."
    )
    if need > there:
        raise ValueError(f"{said} It would not fit. {fix}")
    if need > min(_LARGE, _MOST * there):
        # The command prints notes before it searches, and warnings after.
        log.notes.append(f"It needs about {need / 1e9:.1f} GB of memory.")
        log.warnings.append(f"{said} {fix}")
