"""Compiling a driver once for each program, whichever function object it came from."""

import weakref
from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np
from jax.sharding import get_abstract_mesh
from jax.tree_util import PyTreeDef

from jaxaap._jax.jaxprs import is_jit_disabled, is_traced
from jaxaap._jax.programs import Traced
from jaxaap._jax.rules import (
    Reach,
    has_rules,
    is_staging,
    reach_of,
    without_python_rules,
)

Function = TypeVar("Function", bound=Callable[..., Any])

# The programs that are kept. Each holds its executables.
_CAPACITY = 64


class _Entry(NamedTuple):
    run: Callable[..., Any]
    watchers: list[weakref.ref]
    """They drop an entry that holds the user's Python, when its function dies."""


# The most recently used come last.
_drivers: dict[Hashable, _Entry] = {}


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


def compiled(driver: Function, order: int = 0) -> Function:
    """Like `jax.jit`, with a bounded cache. Integers and strings are static.

    Args:
        driver: It takes the user's functions as the results of `trace_function`.
        order: The derivatives that it takes of them itself.
    """

    @wraps(driver)
    def call(*args: Any) -> Any:
        args, owners = _with_programs(args, order)
        leaves, structure = jax.tree.flatten(args)
        statics = tuple(x if isinstance(x, int | str) else None for x in leaves)
        arrays = [
            x for x, static in zip(leaves, statics, strict=True) if static is None
        ]
        build = lambda: _jitted(driver, structure, statics)
        if is_uncached() or (owners and is_traced(arrays) and is_staging()):
            return unchecked(build())(*arrays)
        return _remembered((driver, structure, statics), build, owners)(*arrays)

    return cast(Function, call)


def unchecked(function: Function) -> Function:
    """Without `jit`, `debug_nans` would check each of our own operations too."""

    @wraps(function)
    def call(*args: Any) -> Any:
        if not is_jit_disabled():
            return function(*args)
        with jax.debug_nans(False), jax.debug_infs(False):
            return function(*args)

    return cast(Function, call)


def _with_programs(args: tuple, order: int) -> tuple[tuple, list]:
    """Make programs of the traced functions. Also return the owners of private ones."""
    leaves, structure = jax.tree.flatten(args)
    traced = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, Traced)}
    reach, owners = Reach(None, True), []
    if any(map(has_rules, traced.values())):
        held = [[*one.closed.consts, *one.arguments] for one in traced.values()]
        reach = reach_of(jax.tree.leaves((leaves, held)), order)
    for i, one in traced.items():
        leaves[i] = without_python_rules(one, reach)
        if leaves[i].code.fingerprint.is_private:
            owners.append(one.owner and one.owner())
    return jax.tree.unflatten(structure, leaves), owners


def _jitted(driver: Callable, structure: PyTreeDef, statics: tuple) -> Callable:
    def run(*arrays: Any) -> Any:
        return driver(*jax.tree.unflatten(structure, merge(statics, arrays)))

    run.__name__ = driver.__name__.lstrip("_")
    return jax.jit(run)


def _remembered(key: Hashable, build: Callable, owners: list) -> Callable:
    drop = lambda _, drivers=_drivers: drivers.pop(key, None)
    watchers = lambda: [weakref.ref(u, drop) for u in owners if u is not None]
    known = _drivers.pop(key, None)
    entry = _drivers[key] = known or _Entry(build(), watchers())
    for oldest in list(_drivers)[:-_CAPACITY]:
        _drivers.pop(oldest, None)
    return entry.run


def merge(statics: Any, arrays: Any) -> list:
    """Put the arrays in the places that hold None."""
    supply = iter(arrays)
    return [next(supply) if static is None else static for static in statics]
