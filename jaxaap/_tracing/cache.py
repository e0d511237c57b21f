"""Compiling a driver once for each program, whichever function object it came from."""

from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, Generic, TypeVar, cast

import jax
import numpy as np
from jax.sharding import get_abstract_mesh
from jax.tree_util import PyTreeDef

from jaxaap._tracing.closures import is_jit_disabled
from jaxaap._tracing.programs import Code, Program

Function = TypeVar("Function", bound=Callable[..., Any])
Value = TypeVar("Value")


class Recent(Generic[Value]):
    """The most recently used entries. A finalizer may drop one at any time."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.entries: dict[Hashable, Value] = {}

    def get(self, key: Hashable) -> Value | None:
        value = self.entries.pop(key, None)
        if value is not None:
            self.entries[key] = value
        return value

    def put(self, key: Hashable, value: Value) -> None:
        self.entries[key] = value
        for oldest in list(self.entries)[: -self.capacity]:
            self.entries.pop(oldest, None)


_drivers: Recent[tuple[Any, list[Code]]] = Recent(64)


def is_uncached() -> bool:
    """Whether functions are to be called as they are, and not as programs.

    Without `jit` they should see numbers. Under `shard_map` a program fits only inputs
    that vary over the same axes, which the driver has yet to work out.
    """
    return is_jit_disabled() or bool(get_abstract_mesh().manual_axes)


def is_dynamic(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, jax.Array | jax.core.Tracer | float | complex)


def compiled(driver: Function) -> Function:
    """Like `jax.jit`, with a bounded cache. Integers and strings are static.

    The user's functions must come as the results of `trace_function`.
    """

    def build(structure: PyTreeDef, statics: tuple) -> Any:
        def run(*arrays: Any) -> Any:
            return driver(*jax.tree.unflatten(structure, merge(statics, arrays)))

        run.__name__ = driver.__name__.lstrip("_")
        return jax.jit(run)

    @wraps(driver)
    def call(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        statics = tuple(x if isinstance(x, int | str) else None for x in leaves)
        arrays = [
            x for x, static in zip(leaves, statics, strict=True) if static is None
        ]
        if is_uncached():
            return build(structure, statics)(*arrays)
        key = (driver, structure, statics)
        entry = _drivers.get(key)
        if entry is None:
            entry = (build(structure, statics), _codes_in(args))
            _drivers.put(key, entry)
        return entry[0](*arrays)

    return cast(Function, call)


def merge(statics: Any, arrays: Any) -> list:
    """Put the arrays in the places that hold None."""
    supply = iter(arrays)
    return [next(supply) if static is None else static for static in statics]


def forget(code: Code) -> None:
    """Drop the drivers that were compiled for `code`."""
    for key, (_, codes) in _drivers.entries.copy().items():
        if code in codes:
            _drivers.entries.pop(key, None)


def _codes_in(tree: Any) -> list[Code]:
    is_program = lambda node: isinstance(node, Program)
    return [p.code for p in jax.tree.leaves(tree, is_program) if is_program(p)]
