"""Limits on this process's memory. Reading a table asks for them, so JAX is not imported."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# By controller, for versions 2 and 1: the limit, the use, and the part that can be freed.
_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def cgroup_limits() -> Iterator[tuple[int, int]]:
    """Each limit on this process, such as a container's, and its use. Only Linux has them."""
    with suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controller, path = line.split(":", 2)
            own = Path(path.lstrip("/"))
            for group in (own, *own.parents) if controller in _FILES else ():
                folder, (*files, cache) = _CGROUPS / controller / group, _FILES[controller]
                with suppress(OSError, ValueError):  # Not mounted, or its limit is "max".
                    limit, used = (int((folder / name).read_text()) for name in files)
                    words = (folder / "memory.stat").read_text().split()
                    yield limit, used - int(words[words.index(cache) + 1])
