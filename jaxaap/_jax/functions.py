"""Tracing a user's function, untouched, as it is at the time of the call."""

import weakref
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from types import MethodType
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jaxaap._jax.cache import is_dynamic, is_uncached, merge
from jaxaap._jax.closures import is_jit_disabled, is_traced
from jaxaap._jax.extrema import with_sound_extrema
from jaxaap._jax.linen import no_new_variables
from jaxaap._jax.meshes import on_mesh_of, trace_map, typed_mesh
from jaxaap._jax.precision import with_exact_products
from jaxaap._jax.programs import Traced


def trace_function(function: Any, *inputs: Any, args: tuple = ()) -> Any:
    """Return what a `compiled` driver can call to get `function(*inputs, *args)`.

    Only the types of the inputs matter. None stays None.
    """
    if function is None:
        return None
    return trace_with_shapes(_call, function, inputs, args)[0]


def trace_with_shapes(
    adapter: Callable[..., Any], function: Any, inputs: tuple, args: tuple
) -> tuple[Any, Any]:
    """Trace `adapter(function, *inputs, *args)` as `trace_function` would.

    The second result is the shapes of the output, or None where nothing is traced.
    """
    call, arrays = _with_arrays_apart(partial(adapter, function), args)
    if is_uncached():
        return Partial(call, list(map(jnp.asarray, arrays))), None
    with on_mesh_of(inputs):
        try:
            traced = replace(Traced.of(call, arrays, *inputs), arguments=arrays)
        except Exception:
            if not (other := _with_bound_arrays(adapter, function, inputs, args)):
                raise
            traced = other
    return replace(traced, owner=_owner_of(function)), traced.shapes


def _with_arrays_apart(function: Callable, args: tuple) -> tuple[Callable, list]:
    """Return `call, arrays`, with call(arrays, *inputs) = function(*inputs, *args)."""
    leaves, structure = jax.tree.flatten(args)
    statics = [None if is_dynamic(leaf) else leaf for leaf in leaves]
    settings: Any = jax.config
    nans, infs = settings.jax_debug_nans, settings.jax_debug_infs

    def call(arrays: list, *inputs: Any) -> Any:
        args = jax.tree.unflatten(structure, merge(statics, arrays))
        with no_new_variables(), jax.debug_nans(nans), jax.debug_infs(infs):
            return function(*inputs, *args)

    return call, list(filter(is_dynamic, leaves))


def _with_bound_arrays(
    adapter: Callable, function: Any, inputs: tuple, args: tuple
) -> Traced | None:
    """Trace a function that fails on its own NumPy arrays and floats, as `args` go.

    So a table bound by `partial`, or held by a module, can take a traced index.
    """
    bound = _as_partial(function)
    if not any(map(is_dynamic, jax.tree.leaves(bound))):
        return None
    last = lambda *given: adapter(given[-1], *given[:-1])
    call, arrays = _with_arrays_apart(last, (*args, bound))
    with suppress(Exception):
        return replace(Traced.of(call, arrays, *inputs), arguments=arrays)
    return None


def _as_partial(function: Any) -> Any:
    if isinstance(function, MethodType):
        return Partial(_call, function.__func__, function.__self__)
    if isinstance(function, partial):
        inner = _as_partial(function.func)
        return Partial(_call, inner, *function.args, **function.keywords)
    return function


def _owner_of(function: Any) -> weakref.ref | None:
    """A bound method or a partial is made anew for a call, and so says nothing."""
    if isinstance(function, partial):
        return _owner_of(function.func)
    owner = function.__self__ if isinstance(function, MethodType) else function
    return weakref.ref(owner) if type(owner).__weakrefoffset__ else None


def _call(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    return function(*args, **kwargs)


def hoist_map(g: Callable[[Any], Any], x: Any, settings: Any = ()) -> tuple:
    """Like `trace_map`, but without `jit` it lets the map see numbers, if it can."""
    if is_jit_disabled():
        output = g(x)
        if not is_traced(output) and typed_mesh((output, settings)) is None:
            return lambda _, x: g(x), [], x
    return trace_map(g, x, settings)


def unrolled_map(g: Callable[[Any], Any], x: Any, settings: Any = ()) -> tuple:
    """Like `hoist_map`, for steps that are differentiated. Return the map and x."""
    pure, constants, x = hoist_map(g, x, settings)
    if is_jit_disabled():
        return partial(pure, constants), x
    with on_mesh_of(x):
        return with_sound_extrema(with_exact_products(partial(pure, constants)), x), x
