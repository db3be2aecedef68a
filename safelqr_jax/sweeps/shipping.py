"""Calls as bytes, which a Dask scheduler passes on without needing this package."""

import functools
import io
import pickle
from collections.abc import Callable
from typing import Any

from safelqr_jax.baselines.classes import Family


class Packer:
    """`pickle.loads(packer.call(f, x))` makes the call.

    JAX knows code by its identity. So each function and class travels as bytes of its own, which a
    worker turns into the same object every time, and compiles once.
    """

    def __init__(self) -> None:
        self._code: dict[int, tuple[Any, bytes]] = {}

    def call(self, function: Callable[..., Any], *arguments: Any) -> bytes:
        import cloudpickle

        def persistent_id(_: Any, value: Any) -> bytes | None:
            if not (callable(value) or isinstance(value, Family)):
                return None
            if id(value) not in self._code:
                self._code[id(value)] = value, cloudpickle.dumps(value)
            return self._code[id(value)][1]

        pickler = type("Pickler", (cloudpickle.Pickler,), {"persistent_id": persistent_id})
        pickler(stream := io.BytesIO()).dump((function, arguments))
        return pickle.dumps(_Call(stream.getvalue()))


class _Call:
    def __init__(self, content: bytes) -> None:
        self._content = content

    def __reduce__(self) -> tuple[Any, ...]:
        return _run, (self._content,)


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, code: Any) -> Any:
        return _loaded(code)


_loaded = functools.lru_cache(maxsize=1024)(pickle.loads)


def _run(content: bytes) -> Any:
    function, arguments = _Unpickler(io.BytesIO(content)).load()
    return function(*arguments)
