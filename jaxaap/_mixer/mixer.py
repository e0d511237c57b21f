"""The methods, one evaluation at a time, for loops that the caller owns."""

import warnings
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxaap._aap import Point, measure
from jaxaap._jax.cache import unchecked
from jaxaap._jax.meshes import may_be_sharded, on_mesh_of, typed_mesh, varying_like
from jaxaap._jax.xla import stored
from jaxaap._linalg import vectors
from jaxaap._linalg.reductions import norm_of
from jaxaap._linalg.space import PyTree, Space, as_floating, joining
from jaxaap._linalg.vectors import Operator, Vector
from jaxaap._methods.aap import AAP
from jaxaap._methods.anderson import Anderson
from jaxaap._methods.auto import Auto, check_method, or_default
from jaxaap._methods.base import Domain, Method
from jaxaap._methods.textbook import Context, Textbook, damping_at
from jaxaap._mixer import auto_format
from jaxaap._mixer.format import Format, Stored

_DOUBLE = (np.dtype(np.float64), np.dtype(np.complex128))


def mixer_init(method: Method | None, x: PyTree, error: PyTree = None) -> Stored:
    """Return the state that `mixer_update` starts from.

    The state is nested dictionaries of arrays. It can be saved at any time, and every
    later release reads it.

    Args:
        method: Any method but `NewtonGMRES`. None is `Auto()`.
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
        method = or_default(method)
        self.is_auto = isinstance(method, Auto)
        self.format = Format(method, has_error=error is not None)
        self.space = _joined_space(x, "x", self.format.is_joined)
        self.x, self.error = self.space.to_vector(x), None
        if error is not None:
            errors = _joined_space(error, "error", is_stored=True)
            self.error = [u.astype(self.space.dtype) for u in errors.to_vector(error)]
            if not self.is_auto:
                method = OnError(method, self.error)
        self.stepper = method._stepper(Domain(self.space, is_unrolled=True), self.x)

    def start(self) -> Any:
        return varying_like(self.stepper.init(self.x, self.error), (self.x, self.error))

    def store(self, state: Any) -> Stored:
        return self.format.write(self._as_stored(state))

    def load(self, stored: Stored) -> Any:
        like = jax.eval_shape(lambda: self._as_stored(self.start()))
        state = self.format.read(stored, like)
        if self.is_auto:
            return auto_format.unpack(state, self.start())
        return self._with_vectors(state, self.space.changes[0].inward)

    def _as_stored(self, state: Any) -> Any:
        if self.is_auto:
            return auto_format.pack(state)
        return self._with_vectors(state, self.space.changes[0].outward)

    def _with_vectors(self, state: Any, change: Operator) -> Any:
        """`format_1` has an array for each leaf, where the stepper has them joined."""
        is_vector = lambda node: isinstance(node, list) and not self.format.is_joined
        apply = lambda node: change(node) if is_vector(node) else node
        return jax.tree.map(apply, state, is_leaf=is_vector)


def _joined_space(tree: PyTree, name: str, is_stored: bool) -> Space:
    space = Space.of(tree, name)
    return space.through(joining(space.to_vector(tree), is_stored))


def _init(method: Method | None, x: PyTree, error: PyTree) -> Stored:
    with on_mesh_of((x, error)):
        mixer = _Mixer(method, *jax.tree.map(jnp.asarray, (x, error)))
        # Leaves that shared a buffer could not be donated.
        return mixer.store(jax.tree.map(jnp.copy, mixer.start()))


_compiled_init = unchecked(jax.jit(_init, keep_unused=True))


@unchecked
@jax.jit
def _update(
    method: Method | None, x: PyTree, gx: PyTree, error: PyTree, saved: Stored
) -> tuple[PyTree, Stored]:
    with on_mesh_of((x, error)):
        mixer = _Mixer(method, x, error)
        image = mixer.space.to_vector(mixer.space.conform(gx, "gx"))
        state = mixer.load(saved)
        is_first = state.is_first
        # An infinite entry that g leaves in place, or sets at once, is not mixed.
        aside = [
            jnp.isinf(v) & ((u == v) | is_first)
            for u, v in zip(mixer.x, image, strict=True)
        ]
        zeroed = lambda u: jax.tree.map(lambda m, u: jnp.where(m, 0, u), aside, u)
        x, gx = zeroed(mixer.x), zeroed(image)
        point = measure_error(x, gx, mixer.error) if mixer.error else measure(x, gx)
        x_next, state = mixer.stepper.update(state, point)
        x_next = jax.tree.map(jnp.where, aside, image, x_next)
        return mixer.space.to_tree(stored(x_next)), mixer.store(state)


class Rounding:
    """Warns, once for each loop, when JAX rounds the caller's float64."""

    has_warned = False

    @classmethod
    def check(cls, *trees: PyTree, is_new_loop: bool = False) -> None:
        cls.has_warned &= not is_new_loop
        if cls.has_warned or jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            return
        if any(_is_double(leaf) for leaf in jax.tree.leaves(trees)):
            cls.has_warned = True
            warnings.warn(
                "The mixer rounds NumPy's float64 to float32, so a tolerance below "
                "about 1e-7 of x cannot be met. Call "
                'jax.config.update("jax_enable_x64", True) first, or pass float32.',
                stacklevel=3,
            )


def _is_double(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | np.generic) and leaf.dtype in _DOUBLE


def as_argument(tree: PyTree, name: str) -> PyTree:
    """Like `as_floating`, but leave the transfer to `jit`, which is far quicker."""
    if tree is None or _is_ready(tree):
        return tree
    leaves, structure = jax.tree.flatten(tree)
    # A Python number is weakly typed, and the array that follows it would recompile.
    leaves = [np.asarray(u) if isinstance(u, float | complex) else u for u in leaves]
    return (
        jax.tree.unflatten(structure, leaves)
        if all(map(_is_ready, leaves))
        else as_floating(tree, name)
    )


def _is_ready(leaf: Any) -> bool:
    is_array = isinstance(leaf, np.ndarray | np.generic | jax.Array)
    is_inexact = is_array and getattr(leaf.dtype, "kind", None) in ("f", "c")
    return is_inexact and not getattr(leaf, "weak_type", False)


class OnError(Textbook):
    """`method`, fitting a residual of the caller's own, as Pulay's DIIS does.

    That is like `error`, and need not lie in the space of x.
    """

    def __init__(self, method: Method, error: Vector) -> None:
        if not isinstance(method, AAP | Anderson):
            raise ValueError(
                f"{type(method).__name__} has no use for error. Leave that out, or "
                "choose Auto, AAP or Anderson."
            )
        self.method, self.error = method, error

    @property
    def _sweep_length(self) -> int:
        return self.method._sweep_length

    @property
    def _is_safeguarded(self) -> bool:
        return self.method._is_safeguarded

    def _init(self, x: Vector) -> Any:
        return self.method._init(x, self.error)

    def _forget(self, memory: Any, condition: Array) -> Any:
        return self.method._forget(memory, condition)

    def _step(
        self, memory: Any, sweep: Point, context: Context
    ) -> tuple[Vector, Any, Array]:
        # The history has no gx - x to damp the mix with, so each image is damped first.
        damping = damping_at(self.method.damping, sweep, context)

        def damped(point: Point) -> Point:
            step = vectors.subtract(point.gx, point.x)
            return point._replace(gx=vectors.add(point.gx, step, damping - 1))

        context = replace(context, previous=damped(context.previous))
        return replace(self.method, damping=1.0)._step(memory, damped(sweep), context)


def measure_error(x: Vector, gx: Vector, error: Vector) -> Point:
    """Like `measure`, with the size of x in the units of the error.

    The methods tell rounding by that size, and so the error's scale does not matter.
    """
    point = measure(x, gx, error=error)
    step = norm_of(vectors.subtract(gx, x))
    size = jnp.where(step > 0, point.size / jnp.where(step > 0, step, 1), 0)
    # An evaluation has failed if its image has, whatever its error.
    norm = jnp.where(jnp.isfinite(step), point.residual_norm, jnp.nan)
    return point._replace(residual_norm=norm, size=size * norm)
