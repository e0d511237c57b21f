"""Tracing and compiling functions whose arguments are not all arrays."""

import inspect
import weakref
from collections.abc import Callable, Hashable
from functools import partial, wraps
from typing import Any, TypeVar, cast

import jax
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])


def as_pytree(function: Any) -> Any:
    """Expose the values bound in a partial or in a module's method as leaves.

    They are then traced: new values neither recompile nor go unnoticed.
    """
    if inspect.ismethod(function):
        return jax.tree_util.Partial(_call, function.__func__, function.__self__)
    if type(function) is partial:
        inner = as_pytree(function.func)
        return jax.tree_util.Partial(_call, inner, *function.args, **function.keywords)
    return function


def _call(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    return function(*args, **kwargs)


def filtered_jit(function: Function) -> Function:
    """Like `jax.jit`, tracing the arrays and floats among the arguments' leaves.

    Other leaves are static. Functions among them are held weakly, so a program and
    the arrays that it closes over are freed with the function that it was made for.
    """
    programs: dict[Hashable, Any] = {}

    def build(treedef: Any, statics: tuple) -> Any:
        def program(*arrays: Any) -> Any:
            supply = iter(arrays)
            leaves = [next(supply) if s is None else s.value() for s in statics]
            args, kwargs = jax.tree.unflatten(treedef, leaves)
            return function(*args, **kwargs)

        program.__name__ = function.__name__.lstrip("_")
        return jax.jit(program)

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        leaves, treedef = jax.tree.flatten((args, kwargs))
        statics = tuple(None if _is_dynamic(x) else _Static(x) for x in leaves)
        key = (treedef, statics)
        program = programs.get(key)
        if program is None:
            program = programs[key] = build(treedef, statics)
            for leaf in filter(inspect.isfunction, leaves):
                weakref.finalize(leaf, programs.pop, key, None)
        return program(*filter(_is_dynamic, leaves))

    return cast(Function, call)


def _is_dynamic(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, jax.Array | jax.core.Tracer | float | complex)


class _Static:
    """A cache key: a hashable leaf by its value, any other by its identity."""

    def __init__(self, leaf: Any) -> None:
        by_identity = inspect.isfunction(leaf)
        try:
            hash(leaf)
        except TypeError:
            by_identity = True
        self.key = (type(leaf), id(leaf) if by_identity else leaf)
        self.value = weakref.ref(leaf) if inspect.isfunction(leaf) else lambda: leaf

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and self.key == other.key
