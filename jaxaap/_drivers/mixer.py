"""The methods, one evaluation at a time, for loops that the caller owns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxaap._blocks.sweep import Point, measure
from jaxaap._drivers.mixer_format import STORED_DEFAULT, Stored, pack, unpack
from jaxaap._drivers.stepper import Stepper, StepState
from jaxaap._linalg import vectors
from jaxaap._linalg.space import PyTree, Space, as_floating
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.base import Method
from jaxaap._methods.default import check_method
from jaxaap._tracing.meshes import on_mesh_of, typed_mesh, varying_like


class _State(NamedTuple):
    step: StepState
    position: Array
    """The number of evaluations made in the current sweep."""
    sweep: Point | None
    """Those evaluations, stacked. The last of a sweep is used at once, not kept."""


def mixer_init(method: Method | None, x: PyTree) -> Stored:
    """Return the state that `mixer_update` starts from.

    The state is nested dictionaries of arrays. It can be saved at any time, and every
    later release reads it.

    Args:
        method: Any method but `NewtonGMRES`. None is the default method of the first
            release, and stays so for the sake of stored states.
        x: A point. Only its structure, shapes, dtypes and sharding matter.
    """
    method, x = _resolve(method), as_floating(x, "x")
    # Compiled zeros keep the sharding of x only if its type holds it; eager zeros
    # cannot be made on a mesh that the caller has not set.
    return (_init if typed_mesh(x) is None else _compiled_init)(method, x)


def mixer_update(
    method: Method | None, x: PyTree, gx: PyTree, state: Stored
) -> tuple[PyTree, Stored]:
    """Take note of one evaluation, gx = g(x), and return where to evaluate next.

    The points are those of `iterate`, but g is never traced, so it can be any code.
    When to stop is up to the caller. A method with a safeguard returns no NaN or
    infinity, and backs off if it is given one in `gx`.

    Args:
        method: The method given to `mixer_init`. Its damping may change between calls.
        x: The point that was evaluated: the start, or the last point returned, which
            the caller may have projected.
        gx: Its image.
        state: The result of `mixer_init` or of the last update.

    Returns:
        The next point, as JAX arrays, and the next state.

    Examples:
        >>> import math
        >>> x, state = 1.0, jaxaap.mixer_init(None, 1.0)
        >>> while abs((gx := math.cos(x)) - x) > 1e-6:
        ...     x, state = jaxaap.mixer_update(None, x, gx, state)
        >>> round(float(x), 4)
        0.7391
    """
    return _update(_resolve(method), as_floating(x, "x"), as_floating(gx, "gx"), state)


def _resolve(method: Method | None) -> Method:
    check_method(method)
    if method is not None and method._needs_jacobian:
        raise ValueError(
            f"{type(method).__name__} needs the Jacobian of g, which the values of g "
            "do not give. Choose another method, or use jaxaap.solve."
        )
    return STORED_DEFAULT if method is None else method


def _init(method: Method, x: PyTree) -> Stored:
    space = Space.of(x, "x")
    with on_mesh_of(x):
        state = _start(Stepper(method, space), space.to_vector(x))
        # Leaves that shared a buffer could not be donated.
        return pack(method, jax.tree.map(jnp.copy, state))


_compiled_init = jax.jit(_init, keep_unused=True)


def _start(stepper: Stepper, x: Vector) -> _State:
    sweep = None
    if length := stepper.method._sweep_length - 1:
        rows, norms = vectors.zero_stack(x, length), jnp.zeros(length, x[0].dtype)
        sweep = Point(rows, rows, norms, norms)
    return varying_like(_State(stepper.init(x), jnp.int32(0), sweep), x)


@jax.jit
def _update(
    method: Method, x: PyTree, gx: PyTree, stored: Stored
) -> tuple[PyTree, Stored]:
    space = Space.of(x, "x")
    stepper = Stepper(method, space, is_unrolled=True)
    x, gx = space.to_vector(x), space.to_vector(space.conform(gx, "gx"))
    with on_mesh_of(x):
        state = unpack(method, stored, like=_start(stepper, x))
        x_next, state = _take_note(stepper, state, measure(x, gx))
        if method._is_safeguarded:
            # Repeating x spoils the sweep as surely as a NaN, which may crash g.
            x_next = vectors.select(jnp.isfinite(vectors.norm(x_next)), x_next, x)
        return space.to_tree(x_next), pack(method, state)


def _take_note(stepper: Stepper, state: _State, point: Point) -> tuple[Vector, _State]:
    def begin() -> tuple[Point, StepState]:
        return stepper.review(state.step, point)

    def go_on() -> tuple[Vector, _State]:
        kept, step = lax.cond(state.position == 0, begin, lambda: (point, state.step))
        write = lambda u, v: lax.dynamic_update_index_in_dim(u, v, state.position, 0)
        sweep = jax.tree.map(write, state.sweep, kept)
        return kept.gx, _State(step, state.position + 1, sweep)

    def finish(points: list[Point], step: StepState) -> tuple[Vector, _State]:
        x, step, _ = stepper.advance(step, vectors.stack(points))
        return x, _State(step, jnp.zeros_like(state.position), state.sweep)

    if state.sweep is None:
        first, step = begin()
        return finish([first], step)
    earlier = [vectors.take(state.sweep, i) for i in range(len(state.sweep.size))]
    is_last = state.position == len(earlier)
    return lax.cond(is_last, lambda: finish([*earlier, point], state.step), go_on)
