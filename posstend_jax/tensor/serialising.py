"""Let `jax.export` serialise programs that take or return the package's own containers."""

import dataclasses
import json
from typing import Any, TypeVar, get_args, get_type_hints

from jax import export

Container = TypeVar("Container", bound=type)

_registered: set[type] = set()


def serialisable(container: Container) -> Container:
    """Register a pytree class, and those that its fields' annotations name, all the way down.

    Each is a named tuple, a dataclass of arrays, or a static dataclass of JSON values and tuples.
    """
    if container in _registered:
        return container
    _registered.add(container)
    name = f"{container.__module__}.{container.__qualname__}"
    if "_fields" in vars(container):
        export.register_namedtuple_serialization(container, serialized_name=name)
    else:
        export.register_pytree_node_serialization(
            container,
            serialized_name=name,
            serialize_auxdata=lambda data: json.dumps(data, default=vars).encode(),
            deserialize_auxdata=lambda text: _read(container, json.loads(text)),
        )
    for hint in get_type_hints(container).values():
        _register_within(hint)
    return container


def _register_within(hint: Any) -> None:
    if isinstance(hint, type) and (dataclasses.is_dataclass(hint) or hasattr(hint, "_fields")):
        serialisable(hint)
    for part in get_args(hint):
        _register_within(part)


def _read(container: type, value: Any) -> Any:
    if isinstance(value, dict):
        return container(**{key: _read(container, part) for key, part in value.items()})
    return tuple(_read(container, part) for part in value) if isinstance(value, list) else value
