"""Turning a user's function into a program, as it is at the time of the call."""

import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from types import MethodType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxaap._tracing.cache import Recent, forget, is_dynamic, is_uncached, merge
from jaxaap._tracing.closures import is_jit_disabled, is_traced
from jaxaap._tracing.linen import no_new_variables
from jaxaap._tracing.meshes import on_mesh_of, trace_map, typed_mesh
from jaxaap._tracing.programs import Code, Program, split
from jaxaap._tracing.snapshots import PLAIN, Snapshot


def trace_function(function: Any, *inputs: Any, args: tuple = ()) -> Any:
    """Return a pytree that, called with `inputs`, gives `function(*inputs, *args)`.

    Only the types of the inputs matter. None stays None.
    """
    if function is None:
        return None
    return trace_with_shapes(_call, (), function, inputs, args)[0]


def trace_with_shapes(
    adapter: Callable[..., Any],
    options: tuple,
    function: Any,
    inputs: tuple,
    args: tuple,
) -> tuple[Any, Any]:
    """Trace `adapter(*options, function, *inputs, *args)` as `trace_function` would.

    The adapter and its options are ours, and hashable. The second result is the shapes
    of the output, or None where nothing is traced.
    """
    leaves, structure = jax.tree.flatten((as_pytree(function), args))
    statics = [None if is_dynamic(leaf) else leaf for leaf in leaves]
    arrays = [x for x, static in zip(leaves, statics, strict=True) if static is None]

    def call(arrays: list, *inputs: Any) -> Any:
        function, args = jax.tree.unflatten(structure, merge(statics, arrays))
        with no_new_variables():
            return adapter(*options, function, *inputs, *args)

    if is_uncached():
        return Partial(call, list(map(jnp.asarray, arrays))), None

    owners = [x.__self__ if isinstance(x, MethodType) else x for x in statics]
    examples, layout = jax.tree.flatten(inputs)
    key = (
        tuple(x if type(x) in PLAIN else id(x) for x in owners),
        tuple(map(jax.typeof, [*arrays, *examples])),
        (layout, adapter, options),
        _configuration(),
    )
    last = _traces.get(key)
    # A new trace of a private code may have to be compiled, which is worth a long look.
    is_thorough = last is not None and last.code.is_private
    snapshot = Snapshot((x for x in statics if x is not None), structure, is_thorough)
    if last and snapshot.entries is not None and last.entries == snapshot.entries:
        code, shapes = last.code, last.shapes
        constants = [
            snapshot.arrays[c] if type(c) is int else c for c in last.constants
        ]
    else:
        with on_mesh_of(examples):
            code, constants, shapes = split(call, arrays, *inputs)
        _remember(key, owners, snapshot, code, constants, shapes)
    return Program(code, [*constants, *arrays]), shapes


def hoist_map(g: Callable[[Any], Any], x: Any, settings: Any = ()) -> tuple:
    """Like `trace_map`, but without `jit` it lets the map see numbers, if it can."""
    if is_jit_disabled():
        output = g(x)
        if not is_traced(output) and typed_mesh((output, settings)) is None:
            return lambda _, x: g(x), [], x
    return trace_map(g, x, settings)


def as_pytree(function: Any) -> Any:
    """Expose the values bound in a partial or in a module's method as leaves.

    New values then need no new trace.
    """
    if isinstance(function, MethodType):
        return Partial(_call, function.__func__, function.__self__)
    if type(function) in (partial, Partial) and function.func is not _call:
        inner = as_pytree(function.func)
        return Partial(_call, inner, *function.args, **function.keywords)
    return function


def _call(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    return function(*args, **kwargs)


@dataclass
class _Trace:
    """The last trace of a function. It is dropped when the function dies."""

    entries: list | None
    code: Code
    constants: list
    """An integer stands for that array of the snapshot, which is the user's to free."""
    shapes: Any
    watchers: list[weakref.ref]
    lease: "_Lease | None"


class _Lease:
    """Keeps the drivers of a private code, while some function traces to it."""

    def __init__(self, code: Code) -> None:
        weakref.finalize(self, forget, code).atexit = False


_traces: Recent[_Trace] = Recent(256)
_leases: weakref.WeakValueDictionary[Code, _Lease] = weakref.WeakValueDictionary()


def _remember(
    key: Hashable,
    owners: list,
    snapshot: Snapshot,
    code: Code,
    constants: list,
    shapes: Any,
) -> None:
    entries = snapshot.entries
    places = {id(array): place for place, array in enumerate(snapshot.arrays)}
    if entries is None or any(isinstance(c, jax.core.Tracer) for c in constants):
        entries, constants = None, []
    kept = [
        np.array(c) if isinstance(c, np.ndarray) else places.get(id(c), c)
        for c in constants
    ]
    drop = lambda _, traces=_traces.entries: traces.pop(key, None)
    watchers = [weakref.ref(x, drop) for x in owners if type(x).__weakrefoffset__]
    lease = None
    if code.is_private:
        lease = _leases.get(code) or _leases.setdefault(code, _Lease(code))
    _traces.put(key, _Trace(entries, code, kept, shapes, watchers, lease))


@jax.tree_util.register_static
class _Configuration:
    """Stands for the settings of JAX that a trace depends on, such as the precision."""


# JAX traces this anew exactly when those settings differ, or its caches were cleared.
_probe = jax.jit(lambda: _Configuration())


def _configuration() -> _Configuration:
    return _probe.eval_shape()
