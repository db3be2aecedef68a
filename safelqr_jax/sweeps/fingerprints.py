"""Recognises users' functions, classes and objects by what they do, in any process."""

import dataclasses
import functools
import hashlib
import site
import sys
import sysconfig
import threading
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_GENERATED = {"__init__", "__repr__", "__eq__", "__hash__", "__setattr__", "__delattr__"}
"""What `dataclass` writes from the fields."""
_MOST_PARTS = 200_000
_LOCKS = type(threading.Lock()), type(threading.RLock())


def fingerprint(value: Any) -> str | None:
    """A digest of the code, constants, closures and globals that `value` uses.

    Comments, docstrings, line numbers and file names do not count. An installed library stands by
    its names. None means that some part, such as an open file, cannot be looked into.
    """
    digest = hashlib.sha256()
    try:
        for count, part in enumerate(_parts(value, ())):
            if count > _MOST_PARTS:
                return None
            digest.update(part if isinstance(part, bytes) else repr(part).encode())
    except Exception:  # a user's object may refuse in any way
        return None
    return digest.hexdigest()[:24]


def _parts(value: Any, path: tuple[int, ...]) -> Iterator[Any]:
    if value is None or value is ... or type(value) in (bool, int, float, complex, str, bytes):
        yield (value,)
    elif id(value) in path:
        yield "cycle", path.index(id(value))
    elif isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype != object:
        yield str(value.dtype), value.shape
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        yield np.asarray(value).tobytes()
    elif (name := _library_name(value)) is not None:
        yield "library", name
    else:
        inner = (*path, id(value))
        if isinstance(value, set | frozenset):
            # Their order changes with the process's hash seed.
            yield "set", sorted(repr(list(_parts(each, inner))) for each in value)
            return
        children = _children(value)
        yield type(value).__name__, len(children)
        for child in children:
            yield from _parts(child, inner)


def _children(value: Any) -> list[Any]:
    if type(value) in (tuple, list):
        return list(value)
    if type(value) in (dict, types.MappingProxyType):
        return list(value.items())
    if isinstance(value, types.FunctionType):
        return _function(value)
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.ModuleType):
        raise TypeError("a whole module of the user's")
    if isinstance(value, type):
        return _class(value)
    if isinstance(value, _LOCKS):
        return []
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, functools.cached_property):
        return [value.func]
    if isinstance(value, jax.custom_jvp | jax.custom_vjp):
        return list(vars(value).items())
    if hasattr(value, "__wrapped__"):  # jit, caches, static and class methods
        return [value.__wrapped__]
    # Any other object says what it is made of as it would to `pickle`.
    recipe = value.__reduce_ex__(4)
    if isinstance(recipe, str):
        return [recipe]
    return [list(each) if isinstance(each, Iterator) else each for each in recipe]


def _function(function: types.FunctionType) -> list[Any]:
    names = sorted(set(_names(function.__code__)))

    def used(value: Any, seen: tuple[Any, ...] = ()) -> Any:
        """Of a user's module, only the attributes that the code names."""
        if not isinstance(value, types.ModuleType) or _is_library(value.__name__):
            return value
        held = {} if value in seen else vars(value)
        return [(name, used(held[name], (*seen, value))) for name in names if name in held]

    closure = [used(cell.cell_contents) for cell in function.__closure__ or ()]
    given = [closure, function.__defaults__, function.__kwdefaults__]
    if _is_library(function.__globals__.get("__name__")):
        # What `vmap` and the like return.
        return [function.__code__.co_qualname, getattr(function, "__wrapped__", given)]
    scope = function.__globals__
    outer = [(name, used(scope[name])) for name in names if name in scope]
    return [_instructions(function.__code__, function.__doc__), given, outer]


def _instructions(code: types.CodeType, docstring: str | None = None) -> list[Any]:
    constants = [
        _instructions(each) if isinstance(each, types.CodeType) else each for each in code.co_consts
    ]
    if docstring is not None and constants[:1] == [docstring]:
        constants[0] = None
    return [code.co_code, constants, code.co_names, code.co_argcount]


def _names(code: types.CodeType) -> Iterator[str]:
    yield from (name for name in code.co_names if not name.startswith("__"))
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _class(kind: type) -> list[Any]:
    generated = _GENERATED if dataclasses.is_dataclass(kind) else set()
    members = [
        (name, member)
        for name, member in sorted(vars(kind).items())
        if name not in generated
        and name != "_abc_impl"
        and (not name.startswith("__") or isinstance(member, types.FunctionType))
    ]
    return [kind.__bases__, members]


def _library_name(value: Any) -> str | None:
    """The name under which an installed library exports `value`, if one does."""
    if isinstance(value, types.ModuleType):
        return value.__name__ if _is_library(value.__name__) else None
    module, name = getattr(value, "__module__", None), getattr(value, "__qualname__", None)
    if not isinstance(name, str) or not _is_library(module):
        return None
    exported: Any = sys.modules[str(module)]
    for part in name.split("."):
        exported = getattr(exported, part, None)
    # Without the module's path, which may change between releases.
    top = str(module).partition(".")[0]
    return f"{top} {name}" if exported is value or isinstance(value, type) else None


def _is_library(name: Any) -> bool:
    top = str(name).partition(".")[0]
    if name not in sys.modules or top == "__main__":
        return False
    file = getattr(sys.modules[name], "__file__", None) or ""
    return top == "safelqr_jax" or top in sys.stdlib_module_names or file.startswith(_installed())


@functools.cache
def _installed() -> tuple[str, ...]:
    return (sysconfig.get_path("purelib"), site.getusersitepackages(), *site.getsitepackages())
