"""Keep traced programs and small results on disk. JAX's own cache spares only compiling."""

import hashlib
import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from threading import get_ident
from typing import Any, TypeVar

import jax
import numpy as np
from jax import export

Kept = TypeVar("Kept")

_folder: Path | None = None


def keep_traces_in(folder: Path | None) -> None:
    """Choose the folder, or None for none. What is found there is run, so it must be private."""
    global _folder
    _folder = folder


@cache
def _source() -> str:
    """A digest of the package, so that no edit or upgrade meets an older trace."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()


def kept_on_disk(
    function: Callable[..., Any], variant: str, arguments: Any, make: Callable[..., Kept]
) -> Kept:
    """`make(*arguments)`, which must depend only on `function` and on the arguments' types."""
    if _folder is None:
        return make(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    kinds = [jax.typeof(leaf) for leaf in leaves]
    setting = jax.__version__, jax.default_backend(), sorted(jax.config.values.items())
    key = repr((_source(), setting, function.__module__, variant, structure, kinds))
    path = _folder / f"{function.__name__}-{hashlib.sha256(key.encode()).hexdigest()}-cache"
    with suppress(Exception):  # Absent or damaged: making it again replaces it.
        digest, _, pickled = path.read_bytes().partition(b" ")
        if digest == _digest(pickled):
            return pickle.loads(pickled)
    made, partial = make(*arguments), path.with_name(f"{os.getpid()}-{get_ident()}-{path.name}")
    with suppress(OSError):
        pickled = pickle.dumps(made)
        partial.write_bytes(_digest(pickled) + b" " + pickled)
        partial.replace(path)
    return made


def kept_result(
    function: Callable[..., Any], settings: tuple[Any, ...], arrays: Any, make: Callable[..., Kept]
) -> Kept:
    """`make(*arrays)`, which must depend only on `function`, `settings` and the arrays' values."""
    leaves = [] if _folder is None else jax.tree.leaves(arrays)
    values = [_digest(np.asarray(leaf).tobytes()) for leaf in leaves]
    return kept_on_disk(function, repr((settings, values)), arrays, make)


def kept(function: Callable[..., Any], variant: str = "") -> Callable[..., Any]:
    """For `jit` to wrap. `function` must be this package's, and depend on its arguments alone.

    If it closes over anything, `variant` must tell that apart.
    """

    def serialised(*arguments: Any) -> tuple[bytearray, Any]:
        (leaves, structure), structures = jax.tree.flatten(arguments), []

        def flat(*leaves: Any) -> list[Any]:
            results, shape = jax.tree.flatten(function(*structure.unflatten(leaves)))
            structures.append(shape)
            return results

        return export.export(jax.jit(flat))(*leaves).serialize(), structures[0]

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if _folder is None:
            return function(*arguments)
        program, results = kept_on_disk(function, variant, arguments, serialised)
        return results.unflatten(export.deserialize(program).call(*jax.tree.leaves(arguments)))

    return call
