"""Algorithm 2.1 of Feng, Laiu and Strohmer: the sweep and the mix.

The public functions take pytrees. The methods share the parts below, on vectors.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxaap._checks import check_map, check_number, check_size
from jaxaap._jax.batching import batch_max
from jaxaap._jax.cache import compiled, unchecked
from jaxaap._jax.functions import unrolled_map
from jaxaap._jax.jaxprs import repeat
from jaxaap._jax.meshes import on_mesh_of
from jaxaap._jax.xla import exportable, may_skip, stored, where
from jaxaap._linalg import vectors
from jaxaap._linalg.least_squares import least_squares
from jaxaap._linalg.reductions import norm_of, norms_of
from jaxaap._linalg.rounding import LAST_DIGIT
from jaxaap._linalg.space import PyTree, Space, as_floating
from jaxaap._linalg.vectors import Stack, Vector
from jaxaap._user_functions import trace_g

# The map on vectors. Its second result is whatever the driver wants kept.
Map = Callable[[Vector], tuple[Vector, Any]]

# A longer sweep is a loop, so that g is not compiled once for each step.
_LONGEST_UNROLLED = 2

# A difference of residuals below this, in units of eps * norm(x), is always dropped.
_NOISE = 0.1
# The most plain steps that a pair near rounding may extrapolate by.
_LONGEST_MIX = 1000


@exportable
class Sweep(NamedTuple):
    """The result of `picard_sweep`. Every leaf has a leading axis of length m + 1.

    Attributes:
        iterates: x^0, ..., x^m.
        residuals: f^0, ..., f^m, where f^l = g(x^l) - x^l.
    """

    iterates: PyTree
    residuals: PyTree


@exportable
class MixInfo(NamedTuple):
    """What `aa_mix` found.

    Attributes:
        alpha: The m + 1 mixing weights, which sum to one.
        gain: The norm of the mixed residual over that of f^0; the paper's theta.
        residual_norm: The norm of f^0, the residual where the sweep began.
    """

    alpha: Array
    gain: Array
    residual_norm: Array


class Point(NamedTuple):
    """An evaluation of g. With a leading axis on every leaf, a sweep of them."""

    x: Vector
    gx: Vector
    residual_norm: Array
    size: Array
    """The norm of x."""
    error: Vector | None = None
    """A residual that is known better than as gx - x, or is to be used instead."""

    @property
    def residual(self) -> Vector:
        return vectors.change(self.gx, self.x) if self.error is None else self.error


def aap_step(
    g: Callable[..., PyTree],
    x: PyTree,
    m: int,
    args: tuple = (),
    damping: ArrayLike = 1.0,
) -> tuple[PyTree, MixInfo]:
    """Make one global iteration of AAP(m): m Picard steps, then one Anderson mix.

    Args:
        g: The map, called as `g(x, *args)`.
        x: The current point, any pytree of real or complex arrays.
        m: The number of Picard steps. The map is evaluated m + 1 times.
        args: Further arguments of `g`.
        damping: The paper's beta.

    Returns:
        The next point and a `MixInfo`.

    Examples:
        >>> x, info = jaxaap.aap_step(lambda x: 1 + x / 2, 0.0, m=1)
        >>> float(x), info.alpha.tolist()
        (2.0, [-1.0, 2.0])

    References:
        Feng, Laiu and Strohmer, "Convergence analysis of the Alternating
        Anderson-Picard method for nonlinear fixed-point problems", Algorithm 2.1.
    """
    return aa_mix(picard_sweep(g, x, m, args), damping)


def picard_sweep(
    g: Callable[..., PyTree], x: PyTree, m: int, args: tuple = ()
) -> Sweep:
    """Iterate x^l = g(x^(l-1)) from x^0 = x up to x^m, keeping every residual.

    Args:
        g: The map, called as `g(x, *args)`, m + 1 times.
        x: The start.
        m: The number of steps.
        args: Further arguments of `g`.

    Examples:
        >>> sweep = jaxaap.picard_sweep(lambda x: 1 + x / 2, 0.0, m=2)
        >>> sweep.iterates.tolist(), sweep.residuals.tolist()
        ([0.0, 1.0, 1.5], [1.0, 0.5, 0.25])
    """
    check_map(g, args)
    check_size(m, "m")
    x = as_floating(x, "x")
    return compiled(_picard_sweep)(trace_g(g, x, args, name="x").g, x, int(m))


def _picard_sweep(g: Callable[[PyTree], tuple], x: PyTree, m: int) -> Sweep:
    bound, start = unrolled_map(g, x)
    iterates, images, _ = picard_steps(bound, start, m + 1)
    return Sweep(iterates, jax.tree.map(jnp.subtract, images, iterates))


def aa_mix(sweep: Sweep, damping: ArrayLike = 1.0) -> tuple[PyTree, MixInfo]:
    """Mix the points of a sweep so that their residuals cancel as well as they can.

    The weights alpha minimise norm(sum alpha_l f^l) subject to sum alpha_l = 1, and
    the next point is sum alpha_l (x^l + damping * f^l). The least-squares problem is
    solved as accurately as by QR, and its dependent columns are dropped. The weights
    are real for a complex state too.

    Args:
        sweep: The result of `picard_sweep`.
        damping: The paper's beta.

    Returns:
        The next point and a `MixInfo`.
    """
    check_number(damping, "damping")
    return _aa_mix(as_floating(sweep, "sweep"), damping)


@unchecked
@jax.jit
def _aa_mix(sweep: Sweep, damping: ArrayLike) -> tuple[PyTree, MixInfo]:
    space = Space.of(vectors.take(sweep.iterates, 0), "sweep")
    x, f = space.to_vector(sweep.iterates), space.to_vector(sweep.residuals)
    damping = jnp.asarray(damping, space.dtype)
    with on_mesh_of(x):
        points = jax.vmap(measure)(x, vectors.add(x, f))
        x_next, alpha, gain = mix_sweep(points, f, damping, space.eps)
    return space.to_tree(x_next), MixInfo(alpha, gain, points.residual_norm[0])


@jax.jit
def measure(
    x: Vector,
    gx: Vector,
    near: Point | None = None,
    error: Vector | None = None,
    origin: Vector | None = None,
) -> Point:
    """Take the norms of an evaluation, at the scale of an earlier one if given.

    An infinite entry has no size if `origin` has it too, or else `near`, or else x.
    Any other is an overflow, and spoils both norms.
    """
    origin = origin or (x if near is None else near.x)
    finite = [
        jnp.where(jnp.isinf(u) & (u == v), 0, u) for u, v in zip(x, origin, strict=True)
    ]
    residual = vectors.change(gx, x) if error is None else error
    if near is None:
        norm, size = map(norm_of, (residual, finite))
    else:
        guesses = (near.residual_norm, near.size + near.residual_norm)
        norm, size = norms_of((residual, finite), guesses)
    norm, size = stored((where(jnp.isfinite(size), norm, jnp.nan), size))
    return Point(x, gx, norm, size, error)


def with_zero_weights(x: Vector, gx: Vector) -> Vector:
    """Return x with the entries that g sends to log(0), such as an empty bin's.

    Only a moderate entry can be a logarithm. From a larger one it is overflow.
    """
    moderate = math.log(jnp.finfo(x[0].dtype).max)
    return [
        jnp.where(jnp.isneginf(v) & (jnp.abs(u) < moderate), v, u)
        for u, v in zip(x, gx, strict=True)
    ]


def plain_steps(g: Map, x: Vector, num_double_steps: Array, is_due: Array) -> Vector:
    """Make twice `num_double_steps` untested steps, where they are due.

    With two steps to a trip, XLA alternates between two buffers and copies none.
    """
    step = lambda x: stored(g(x)[0])
    trips = where(may_skip(batch_max(is_due)), num_double_steps, 0)
    end = lax.fori_loop(jnp.int32(0), trips, lambda _, x: step(step(x)), x)
    return vectors.select(is_due, end, x)


def picard_steps(g: Callable[[Any], tuple], x: Any, length: int) -> tuple[Any, ...]:
    """Evaluate g along its own orbit. Return stacks of x, g(x) and the side outputs."""

    def evaluate(x: Any, _: None) -> tuple[Any, Any]:
        gx, extra = g(x)
        return gx, (x, gx, extra)

    # XLA sees through the stacks of an unrolled sweep, so no iterate is copied.
    return repeat(evaluate, x, length, unroll=length <= _LONGEST_UNROLLED)[1]


def sweep_from(g: Map, first: Point, length: int) -> tuple[Point, Any]:
    """Return a sweep of `length` evaluations, and the new ones' side outputs."""
    x, gx, extras = picard_steps(g, first.gx, length - 1)
    # Norms wait for the end of the sweep, where devices sum them all at once.
    rest = jax.vmap(measure, (0, 0, None))(x, gx, first)
    return vectors.prepend(first, rest), extras


class Pairs(NamedTuple):
    """Differences between successive evaluations, newest first."""

    images: Stack
    """Differences of g(x): the columns of S + Y in the paper."""
    residuals: Stack
    """Differences of g(x) - x: the columns of Y."""


def mix(
    pairs: Pairs, last: Point, damping: ArrayLike, scale: Array, eps: Array | float
) -> tuple[Vector, Array, Array]:
    """Extrapolate from `last` along the pairs that best cancel its residual.

    Args:
        pairs: Of dependent pairs the newest is kept.
        last: The newest evaluation.
        damping: The fraction of the mixed residual that is added to the mixed point.
        scale: The rough size of the residuals.
        eps: The relative error of x. Pairs that are mere error are dropped.

    Returns:
        The next point, the weight of each pair, and the norm of the mixed residual.
    """
    unit = vectors.normaliser(scale)
    append = lambda rows, row: unit * jnp.concatenate([rows, row[None]])
    rows = jax.tree.map(append, pairs.residuals, last.residual)
    # A typical rounding error is a quarter of eps.
    noise = eps / 4 * (last.size + scale + last.residual_norm)
    weights, mixed_norm = least_squares(rows, unit * noise)
    return extrapolate(pairs, weights, last, damping), weights, mixed_norm / unit


def extrapolate(
    pairs: Pairs, weights: Array, last: Point, damping: ArrayLike
) -> Vector:
    """Return the mixed x plus `damping` times the mixed residual."""
    image = vectors.subtract(last.gx, vectors.combine(weights, pairs.images))
    if is_undamped(damping):
        return image
    mixed = vectors.subtract(last.residual, vectors.combine(weights, pairs.residuals))
    return vectors.add(image, mixed, damping - 1)


def is_undamped(damping: ArrayLike) -> bool:
    """Whether the damping is known to be one, which saves a pass over the pairs."""
    return isinstance(damping, float) and damping == 1


def mix_sweep(
    sweep: Point, residuals: Stack, damping: ArrayLike, eps: Array | float
) -> tuple[Vector, Array, Array]:
    """Mix one sweep; return the next point, the paper's alpha and the gain."""
    first, last = vectors.take(sweep, 0), vectors.take(sweep, -1)
    newer, older = slice(None, 0, -1), slice(-2, None, -1)
    differences = lambda u: vectors.change(
        vectors.take(u, newer), vectors.take(u, older)
    )
    pairs = Pairs(differences(sweep.gx), differences(residuals))
    x, weights, mixed_norm = mix(pairs, last, damping, first.residual_norm, eps)
    alpha = jnp.diff(jnp.pad(weights[::-1], 1, constant_values=(0, 1)))
    return x, alpha, gain(mixed_norm, first.residual_norm)


def gain(mixed_norm: Array, residual_norm: Array) -> Array:
    """Return the ratio of the two norms, and zero at an exact solution."""
    return mixed_norm / jnp.where(residual_norm > 0, residual_norm, 1)


def noise_level(residual_norm: Array, size: Array, eps: Array | float) -> Array:
    """Return the norm below which a difference of residuals is dropped.

    Near its solution a slow map has only pairs near rounding. But where x drifts at a
    constant speed, such a pair would extrapolate without bound.
    """
    rounding = eps * (size + residual_norm)
    return jnp.clip(
        residual_norm / _LONGEST_MIX, _NOISE * rounding, LAST_DIGIT * rounding
    )
