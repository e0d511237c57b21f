"""Tracing the user's map, which a driver does before it is compiled."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxaap._linalg.space import PyTree, Space
from jaxaap._tracing.functions import trace_with_shapes


class TracedMap(NamedTuple):
    """A map, and examples to trace the user's other functions on."""

    g: Callable[[PyTree], tuple[PyTree, PyTree]]
    """A pytree. It returns the image, which has the types of x, and the aux."""
    x: PyTree
    aux: PyTree


def trace_g(
    g: Any, x: PyTree, args: tuple, has_aux: bool = False, name: str = "x0"
) -> TracedMap:
    """Trace `g(x, *args)` and check what it returns. `name` is what errors call x."""
    trace = partial(trace_with_shapes, _evaluate, (bool(has_aux), name), g, args=args)
    program, shapes = trace((x,))
    if shapes is None:
        return TracedMap(program, x, None)
    # The iterates will be sharded as the image is, also where the start is not.
    moves = lambda leaf, image: _is_sharded(image) and not _is_sharded(jax.typeof(leaf))
    if any(map(moves, jax.tree.leaves(x), jax.tree.leaves(shapes[0]))):
        x = jax.tree.map(lambda u, v: v if moves(u, v) else u, x, shapes[0])
        program, shapes = trace((x,))
    return TracedMap(program, x, shapes[1])


def _is_sharded(shape: Any) -> bool:
    return any(getattr(shape.sharding, "spec", ()))


def _evaluate(has_aux: bool, name: str, g: Any, x: PyTree, *args: Any) -> tuple:
    space = Space.of(x, name)
    output = g(x, *args)
    image, aux = _split_aux(output) if has_aux else (output, None)
    return space.conform(image, "g(x)"), aux


def _split_aux(output: Any) -> tuple[PyTree, PyTree]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(
            "With has_aux=True, g must return a pair (image, aux), but it returned "
            f"{jax.tree.structure(output)}."
        )
    return output[0], jax.tree.map(jnp.asarray, output[1])
