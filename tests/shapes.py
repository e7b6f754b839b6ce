"""Check the array core's jaxtyping annotations at run time, in every test.

A call is checked after it returns, so that a function's own refusal of a user's input comes first.
Only shapes and kinds of dtype are checked: NumPy and JAX arrays stand in for each other.
"""

import ast
import inspect
import sys
from collections.abc import Sequence
from functools import cache, reduce, wraps
from importlib.machinery import PathFinder, SourceFileLoader
from numbers import Number
from operator import or_
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin

from beartype.door import is_bearable
from jaxtyping import AbstractArray, Shaped, jaxtyped

CORE = (
    "tensor",
    "xla",
    "decomposition",
    "charts",
    "simulation",
    "delays",
    "methods",
    "detection",
    "watch",
    "study",
)


def is_array(hint):
    return inspect.isclass(hint) and issubclass(hint, AbstractArray)


def shapes_only(hint):
    """What a hint says of shapes, for any kind of array; `Any` if it says nothing."""
    if is_array(hint):
        return hint.dtype[Any, hint.dim_str]
    parts = get_args(hint)
    if get_origin(hint) in (Union, UnionType):
        arrays = [part for part in parts if is_array(part)]
        if len(arrays) > 1:  # Such as `ArrayLike`, for which users give integers and lists too.
            shapes = [Shaped[Any, array.dim_str] for array in arrays]
            return reduce(or_, shapes, Sequence | Number | None)
        kept = [part if part is NoneType else shapes_only(part) for part in parts]
        return Any if Any in kept else reduce(or_, kept)
    if get_origin(hint) is tuple and ... not in parts:
        kept = tuple(map(shapes_only, parts))
        return tuple[kept] if set(kept) - {Any} else Any
    return Any


@cache
def fields_of(hint):
    """The hints of a named tuple's fields, if any has a shape."""
    is_named_tuple = inspect.isclass(hint) and hasattr(hint, "_fields")
    return worth_checking(hint.__annotations__) if is_named_tuple else {}


def worth_checking(hints):
    shaped = {name: shapes_only(hint) for name, hint in hints.items()}
    tuples = {
        name: hint for name, hint in hints.items() if isinstance(hint, type) and fields_of(hint)
    }
    return {name: hint for name, hint in shaped.items() if hint is not Any} | tuples


def check(values, hints, owner):
    """Raise unless the values fit their hints, with one length for each named axis."""
    with jaxtyped("context"):
        for name in [name for name in hints if name in values]:
            value, hint = values[name], hints[name]
            if isinstance(hint, type) and fields_of(hint):
                check(value._asdict(), fields_of(hint), f"{owner}, {name}")
            elif not is_bearable(value, hint):
                shapes = {key: getattr(values.get(key), "shape", None) for key in hints}
                raise TypeError(f"{owner}: {name} is not {hint}; the shapes are {shapes}")


def checked(function):
    hints = worth_checking(function.__annotations__)
    if not hints:
        return function
    signature = inspect.signature(function)

    @wraps(function)
    def call(*arguments, **options):
        result = function(*arguments, **options)
        given = signature.bind(*arguments, **options).arguments
        check({**given, "return": result}, hints, f"{function.__module__}.{function.__qualname__}")
        return result

    return call


class CheckingLoader(SourceFileLoader):
    """Puts `checked` under the decorators of every function, and leaves no bytecode behind."""

    def get_code(self, fullname):
        tree = ast.parse(self.get_source(fullname), self.path)
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                name = ast.Name("_shapes_checked", ast.Load())
                node.decorator_list.append(ast.copy_location(name, node))
        return compile(tree, self.path, "exec", dont_inherit=True)

    def exec_module(self, module):
        module._shapes_checked = checked
        super().exec_module(module)


class CoreFinder:
    @staticmethod
    def find_spec(name, path=None, target=None):
        package, _, rest = name.partition(".")
        if package != "posstend_jax" or rest.split(".")[0] not in CORE:
            return None
        if spec := PathFinder.find_spec(name, path):
            spec.loader = CheckingLoader(name, spec.origin)
        return spec


def check_shapes_on_import():
    sys.meta_path.insert(0, CoreFinder)
