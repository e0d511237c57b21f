"""The methods, one evaluation at a time, for loops that the caller owns."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxaap._aap.sweep import Point, measure
from jaxaap._jax import barriers
from jaxaap._jax.cache import unchecked
from jaxaap._jax.meshes import may_be_sharded, on_mesh_of, typed_mesh, varying_like
from jaxaap._linalg import vectors
from jaxaap._linalg.joined_space import JoinedSpace
from jaxaap._linalg.space import PyTree
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.auto.method import Auto
from jaxaap._methods.base import Method
from jaxaap._methods.default import check_method
from jaxaap._mixer import auto_format
from jaxaap._mixer.mixer_error import OnError, measure_error
from jaxaap._mixer.mixer_format import STORED_DEFAULT, Format, Stored
from jaxaap._mixer.mixer_inputs import Rounding, as_argument
from jaxaap._solve.stepper import Stepper, StepState


class _State(NamedTuple):
    step: StepState
    position: Array
    """The number of evaluations made in the current sweep."""
    sweep: Point | None
    """Those evaluations, stacked. The last of a sweep is used at once, not kept."""


def mixer_init(method: Method | None, x: PyTree, error: PyTree = None) -> Stored:
    """Return the state that `mixer_update` starts from.

    The state is nested dictionaries of arrays. It can be saved at any time, and every
    later release reads it.

    Args:
        method: `Auto()`, or any other method but `NewtonGMRES`. None is not `Auto()`
            here: it stays the first release's default, for the sake of stored states.
        x: A point. Only its structure, shapes, dtypes and sharding matter.
        error: Likewise, an example of the `error` that each update will be given.
    """
    _check(method)
    Rounding.check(x, error, is_new_loop=True)
    example = as_argument(x, "x"), as_argument(error, "error")
    # Compiled zeros keep the sharding of x only if its type holds it; eager zeros
    # cannot be made on a mesh that the caller has not set.
    is_eager = may_be_sharded(example) and typed_mesh(example) is None
    return (_init if is_eager else _compiled_init)(method, *example)


def mixer_update(
    method: Method | None, x: PyTree, gx: PyTree, state: Stored, error: PyTree = None
) -> tuple[PyTree, Stored]:
    """Take note of one evaluation, gx = g(x), and return where to evaluate next.

    The points are those of `iterate`, but g is never traced, so it can be any code.
    When to stop is up to the caller. `Auto`, and a method with a safeguard, return no
    NaN or infinity, and back off if they are given one in `gx`.

    Args:
        method: The method given to `mixer_init`. Its damping may change between calls.
        x: The point that was evaluated: the start, or the last point returned, which
            the caller may have projected.
        gx: Its image.
        state: The result of `mixer_init` or of the last update.
        error: A residual to mix on in place of gx - x, such as the commutator of an
            SCF code: any pytree that vanishes at the solution. `Picard`, `SQUAREM` and
            `Broyden` refuse it.

    Returns:
        The next point, as JAX arrays, and the next state.

    Examples:
        >>> import math
        >>> method = jaxaap.Auto()
        >>> x, state = 1.0, jaxaap.mixer_init(method, 1.0)
        >>> while abs((gx := math.cos(x)) - x) > 1e-6:
        ...     x, state = jaxaap.mixer_update(method, x, gx, state)
        >>> round(float(x), 4)
        0.7391
    """
    _check(method)
    Rounding.check(x, gx, error)
    x, gx = as_argument(x, "x"), as_argument(gx, "gx")
    return _update(method, x, gx, as_argument(error, "error"), state)


def _check(method: Method | None) -> None:
    check_method(method)
    if method is not None and method._needs_jacobian:
        raise ValueError(
            f"{type(method).__name__} needs the Jacobian of g, which the values of g "
            "do not give. Choose another method, or use jaxaap.solve."
        )


class _Mixer:
    """A method, fitted to the caller's x and error."""

    def __init__(self, method: Method | None, x: PyTree, error: PyTree) -> None:
        method = STORED_DEFAULT if method is None else method
        self.is_auto = isinstance(method, Auto)
        self.format = Format(method, has_error=error is not None)
        self.space = JoinedSpace.around(x, "x", self.format.is_joined)
        self.x, self.error = self.space.to_vector(x), None
        if error is not None:
            errors = JoinedSpace.around(error, "error", is_stored=True)
            self.error = [u.astype(self.space.dtype) for u in errors.to_vector(error)]
            if not self.is_auto:
                method = OnError(method, self.error)
        self.stepper = Stepper(method, self.space, is_unrolled=True)

    def start(self) -> _State:
        method = self.stepper.method
        step, sweep = self.stepper.init(self.x, self.error), None
        if isinstance(method, Auto):
            step = step._replace(memory=method._init(self.x, self.error))
        if length := method._sweep_length - 1:
            rows = lambda leaf: vectors.zero_stack([leaf], length)[0]
            sweep = jax.tree.map(rows, step.previous)
        return varying_like(_State(step, jnp.int32(0), sweep), (self.x, self.error))

    def store(self, state: _State) -> Stored:
        return self.format.write(self._as_stored(state))

    def load(self, stored: Stored) -> _State:
        like = jax.eval_shape(lambda: self._as_stored(self.start()))
        state = self.format.read(stored, like)
        if self.is_auto:
            start = self.start()
            return start._replace(step=auto_format.unpack(state, start.step))
        return state if self.format.is_joined else self.space.join_all(state)

    def _as_stored(self, state: _State) -> Any:
        if self.is_auto:
            return auto_format.pack(state.step)
        return state if self.format.is_joined else self.space.split_all(state)


def _init(method: Method | None, x: PyTree, error: PyTree) -> Stored:
    with on_mesh_of((x, error)):
        mixer = _Mixer(method, *jax.tree.map(jnp.asarray, (x, error)))
        # Leaves that shared a buffer could not be donated.
        return mixer.store(jax.tree.map(jnp.copy, mixer.start()))


_compiled_init = unchecked(jax.jit(_init, keep_unused=True))


@unchecked
@jax.jit
def _update(
    method: Method | None, x: PyTree, gx: PyTree, error: PyTree, stored: Stored
) -> tuple[PyTree, Stored]:
    with on_mesh_of((x, error)):
        mixer = _Mixer(method, x, error)
        image = mixer.space.to_vector(mixer.space.conform(gx, "gx"))
        state = mixer.load(stored)
        is_first = (state.step.num_steps == 0) & (state.position == 0)
        # An infinite entry that g leaves in place, or sets at once, is not mixed.
        aside = [
            jnp.isinf(v) & ((u == v) | is_first)
            for u, v in zip(mixer.x, image, strict=True)
        ]
        zeroed = lambda u: jax.tree.map(lambda m, u: jnp.where(m, 0, u), aside, u)
        x, gx = zeroed(mixer.x), zeroed(image)
        point = measure_error(x, gx, mixer.error) if mixer.error else measure(x, gx)
        x_next, state = _take_note(mixer.stepper, state, point)
        if mixer.is_auto or mixer.stepper.method._is_safeguarded:
            # Repeating x spoils the sweep as surely as a NaN, which may crash g.
            is_finite = reduce(jnp.logical_and, (jnp.isfinite(u).all() for u in x_next))
            x_next = vectors.select(is_finite, x_next, x)
        x_next = jax.tree.map(jnp.where, aside, image, x_next)
        return mixer.space.to_tree(barriers.stored(x_next)), mixer.store(state)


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
