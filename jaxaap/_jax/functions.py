"""Tracing a user's function, untouched, as it is at the time of the call."""

import sys
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import replace
from functools import partial
from types import BuiltinMethodType, MethodType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import reshard
from jax.tree_util import Partial

from jaxaap._jax.cache import is_dynamic, is_uncached, merge
from jaxaap._jax.jaxprs import hoist_closure, is_jit_disabled, is_traced
from jaxaap._jax.meshes import on_mesh_of, typed_mesh, varying_like
from jaxaap._jax.programs import Traced
from jaxaap._jax.rewrites import (
    with_exact_products,
    with_fast_convolutions,
    with_sound_extrema,
)

Tree = TypeVar("Tree")

Settings = TypeVar("Settings")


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
    call, arrays = with_arrays_apart(partial(adapter, function), args)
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


def with_arrays_apart(function: Callable, args: tuple) -> tuple[Callable, list]:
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
    call, arrays = with_arrays_apart(last, (*args, bound))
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


def trace_map(
    g: Callable[[Tree], tuple[Tree, Any]], x: Tree, settings: Any = ()
) -> tuple[Callable[[list, Tree], tuple[Tree, Any]], list, Tree]:
    """Trace a map, as `hoist_closure` does, such that its image lies as its input.

    Args:
        g: Returns the image and anything else.
        x: The start. A leaf that is not sharded takes the sharding of its image.
        settings: Any other values that the iterates will depend on.

    Returns:
        The pure map, its constants, and the start to give it.
    """
    g = with_fast_convolutions(g, x)
    pure, constants = hoist_closure(g, x)
    sources = (x, constants, settings)
    if typed_mesh(sources) is None:
        return pure, constants, x

    def place(leaf: Array, image: Any) -> Array:
        is_sharded = any(jax.typeof(leaf).sharding.spec)
        return leaf if is_sharded else _sharded_like(leaf, image)

    def conforming_g(x: Tree) -> tuple[Tree, Any]:
        image, extra = g(x)
        return varying_like((jax.tree.map(_sharded_like, image, x), extra), x)

    with on_mesh_of(sources):
        image, _ = pure(constants, x)
        x = varying_like(jax.tree.map(place, x, image), (x, image, settings))
        return *hoist_closure(conforming_g, x), x


def _sharded_like(leaf: Array, model: Array) -> Array:
    sharding = jax.typeof(model).sharding
    is_same = jax.typeof(leaf).sharding.spec == sharding.spec
    return leaf if is_same else reshard(leaf, sharding)


@contextmanager
def no_new_variables() -> Iterator[None]:
    """Raise if a Flax linen `init` gains variables here: they would be dead tracers."""
    linen = sys.modules.get("flax.linen")
    if linen is None:
        yield
        return
    before: dict[Any, int] = {}

    def watch(method: Callable, args: tuple, kwargs: dict, context: Any) -> Any:
        scope = context.module.scope
        if scope is not None and context.module.is_initializing():
            before.setdefault(scope.root, _count_tracers(scope.root))
        return method(*args, **kwargs)

    with linen.intercept_methods(watch):
        yield
    # The scope of an `init` that began inside g has ended, and is invalid.
    if any(not s.invalid and _count_tracers(s) > count for s, count in before.items()):
        raise ValueError(
            "A Flax linen layer made its variables inside g, where they cannot outlive "
            "the trace. Call it once before the solve, as in "
            "`if self.is_initializing(): g(x0)`."
        )


def _count_tracers(scope: Any) -> int:
    leaves = jax.tree.leaves(scope.variables())
    return sum(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def trace_settings(settings: Settings) -> Callable[[], Settings]:
    """Return a pytree that, when called, gives a method or adjoint with no closure.

    Its damping schedule is a program, whose values are leaves of that pytree.
    """
    held: Any = settings
    if hasattr(held, "linear_solve"):  # These are traced with g.
        held = copy(held)
        vars(held).update(linear_solve=None, residual=None)
    if getattr(held, "report", None) is not None:
        held = replace(held, report=_Callback(held.report))
    if callable(schedule := getattr(held, "damping", None)):
        program = trace_function(schedule, np.int32(0))
        return Partial(_with_damping, replace(held, damping=1.0), program)
    if callable(getattr(getattr(held, "method", None), "damping", None)):
        method = trace_settings(held.method)
        return Partial(_with_method, replace(held, method=None), method)
    return Partial(_itself, held)


class _Callback:
    """A host function, equal only to itself. A method is made anew at each access."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Callback):
            return False
        mine, theirs = self.function, other.function
        is_method = isinstance(mine, MethodType | BuiltinMethodType)
        return mine == theirs if is_method else mine is theirs


def _with_damping(method: Any, damping: Any) -> Any:
    return replace(method, damping=damping)


def _with_method(adjoint: Any, method: Callable[[], Any]) -> Any:
    return replace(adjoint, method=method())


def _itself(settings: Settings) -> Settings:
    return settings
