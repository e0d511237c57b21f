"""Tracing the user's functions, which a driver does before it is compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxaap._checks import check_optional_function
from jaxaap._jax.functions import trace_with_shapes
from jaxaap._linalg.space import PyTree, Space


class TracedMap(NamedTuple):
    """A map, and examples to trace the user's other functions on."""

    g: Callable[[PyTree], tuple[PyTree, PyTree]]
    """In a `compiled` driver it returns the image, with the types of x, and the aux."""
    x: PyTree
    aux: PyTree


def trace_g(
    g: Any,
    x: PyTree,
    args: tuple,
    has_aux: bool = False,
    name: str = "x0",
    equations: str | None = None,
) -> TracedMap:
    """Trace `g(x, *args)` and check what it returns. `name` is what errors call x.

    If g is a system of `equations`, that is what they call it.
    """
    adapter = partial(image_and_aux, has_aux, name, equations=equations)
    trace = partial(trace_with_shapes, adapter, g, args=args)
    program, shapes = trace((x,))
    if shapes is None:
        return TracedMap(program, x, None)
    # The iterates will be sharded as the image is, also where the start is not.
    moves = lambda leaf, image: _is_sharded(image) and not _is_sharded(jax.typeof(leaf))
    if any(map(moves, jax.tree.leaves(x), jax.tree.leaves(shapes[0]))):
        x = jax.tree.map(lambda u, v: v if moves(u, v) else u, x, shapes[0])
        program, shapes = trace((x,))
    return TracedMap(program, x, shapes[1])


def trace_objective(objective: Any, x: PyTree, args: tuple) -> Any:
    check_optional_function(objective, "objective")
    if objective is None:
        return None
    return trace_with_shapes(_objective_value, objective, (x,), args)[0]


def trace_stop(stop: Any, traced: TracedMap) -> Any:
    check_optional_function(stop, "stop", "x, its residual and its aux")
    if stop is None:
        return None
    return trace_with_shapes(_verdict, stop, (traced.x, traced.x, traced.aux), ())[0]


def _objective_value(objective: Any, *inputs: Any) -> jax.Array:
    value = objective(*inputs)
    if not _is_scalar_of(value, jnp.floating):
        raise TypeError(f"objective must return one real number, not {_types(value)}.")
    return jnp.asarray(value)


def _verdict(stop: Any, *inputs: Any) -> jax.Array:
    verdict = stop(*inputs)
    if not _is_scalar_of(verdict, jnp.bool_):
        raise TypeError(
            f"stop must return one boolean, not {_types(verdict)}. Reduce the "
            "residual to a number, and compare that with a tolerance."
        )
    return jnp.asarray(verdict)


def _is_scalar_of(value: Any, kind: Any) -> bool:
    is_array = isinstance(value, jax.Array | np.ndarray | np.generic | bool | float)
    return (
        is_array and not np.ndim(value) and jnp.issubdtype(jnp.result_type(value), kind)
    )


def _types(tree: Any) -> Any:
    return jax.tree.map(
        lambda leaf: f"{jnp.result_type(leaf)}{list(np.shape(leaf))}", tree
    )


def _is_sharded(shape: Any) -> bool:
    return any(getattr(shape.sharding, "spec", ()))


def image_and_aux(
    has_aux: bool,
    name: str,
    g: Any,
    x: PyTree,
    *args: Any,
    equations: str | None = None,
) -> tuple:
    space = Space.of(x, name)
    output = g(x, *args)
    image, aux = _split_aux(output) if has_aux else (output, None)
    if equations is None:
        return space.conform(image, "g(x)"), aux
    rows, columns = (sum(map(np.size, jax.tree.leaves(u))) for u in (image, x))
    if isinstance(rows, int) and isinstance(columns, int) and rows != columns:
        raise ValueError(
            f"{equations} has {rows} equations in {columns} unknowns, but needs "
            "as many of each. To minimise the residual, use a least-squares solver, "
            "such as optimistix.least_squares. Extra outputs need has_aux=True."
        )
    return space.conform(image, f"{equations}(x)"), aux


def _split_aux(output: Any) -> tuple[PyTree, PyTree]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(
            "With has_aux=True, g must return a pair (image, aux), but it returned "
            f"{jax.tree.structure(output)}."
        )
    return output[0], jax.tree.map(jnp.asarray, output[1])
