"""Algorithm 2.1 of Feng, Laiu and Strohmer, as pure functions on pytrees."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxaap._aap.mix import mix_sweep
from jaxaap._aap.sweep import measure, picard_steps
from jaxaap._aap.user_map import trace_g
from jaxaap._checks import check_map, check_number, check_size
from jaxaap._jax.cache import compiled, unchecked
from jaxaap._jax.export import exportable
from jaxaap._jax.functions import unrolled_map
from jaxaap._jax.meshes import on_mesh_of
from jaxaap._linalg import vectors
from jaxaap._linalg.space import PyTree, Space, as_floating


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
