"""Keeping a deep equilibrium layer easy to solve.

Training tends to enlarge J = dg/dx at the fixed point, and solves then take longer.
These functions measure J without forming it. They use reverse mode alone, are
differentiable in `x` and `args`, and work under `jit` and `vmap`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxaap._checks import check_map, check_size
from jaxaap._linalg.space import PyTree, Space, as_floating

__all__ = ["jacobian_penalty", "spectral_radius"]


def jacobian_penalty(
    g: Callable[..., PyTree],
    x: PyTree,
    args: tuple = (),
    *,
    key: Array,
    num_probes: int = 1,
) -> Array:
    """Estimate the squared Frobenius norm of J over the number of unknowns.

    This is Hutchinson's estimator, the mean square of J'v for random signs v. It is
    unbiased, and so is its gradient. Add a multiple of it to a training loss.

    Args:
        g: The map, called once as `g(x, *args)`.
        x: The point, usually `solve(...).value`.
        args: Further arguments of `g`.
        key: A PRNG key. Use a new one at each training step.
        num_probes: The number of vectors v to average over. Each costs one action.

    Examples:
        >>> from jaxaap import deq
        >>> g = lambda x: jnp.array([1.0, 0.5]) * x
        >>> float(deq.jacobian_penalty(g, jnp.ones(2), key=jax.random.key(0)))
        0.625
    """
    check_size(num_probes, "num_probes")
    image, transpose = _transposed_jacobian(g, x, args)
    probe = lambda key: _mean_square(
        transpose(_draw(jax.random.rademacher, key, image))
    )
    return lax.map(probe, jax.random.split(key, num_probes)).mean()


def spectral_radius(
    g: Callable[..., PyTree],
    x: PyTree,
    args: tuple = (),
    *,
    key: Array | None = None,
    num_steps: int = 50,
) -> Array:
    """Estimate the largest modulus of an eigenvalue of J, by power iteration.

    Picard iteration converges near a fixed point if this is below one. The growth is
    averaged over the later half of the steps, so the largest eigenvalues may be complex
    or differ in sign. If others lie close to them, the estimate tends to be low.

    Args:
        g: The map, called once as `g(x, *args)`.
        x: The point, usually `solve(...).value`.
        args: Further arguments of `g`.
        key: A PRNG key for the first vector. The default is a fixed one.
        num_steps: The number of Jacobian actions.

    Examples:
        >>> from jaxaap import deq
        >>> g = lambda x: jnp.array([[0.0, -2.0], [0.32, 0.0]]) @ x
        >>> round(float(deq.spectral_radius(g, jnp.ones(2))), 3)
        0.8
    """
    check_size(num_steps, "num_steps")
    image, transpose = _transposed_jacobian(g, x, args)

    def normalise(v: PyTree) -> tuple[PyTree, Array]:
        square = _mean_square(v)
        length = jnp.sqrt(jnp.where(square == 0, 1, square))
        return jax.tree.map(lambda u: u / length.astype(u.dtype), v), square

    key = jax.random.key(0) if key is None else key
    start, _ = normalise(_draw(jax.random.normal, key, image))
    _, growths = lax.scan(lambda v, _: normalise(transpose(v)), start, length=num_steps)
    has_vanished = growths[-1] == 0
    late = jnp.where(has_vanished, 1, growths[num_steps // 2 :])
    return jnp.where(has_vanished, 0, jnp.sqrt(_steady_growth(late)))


def _steady_growth(growths: Array) -> Array:
    """Return r, given the successive ratios of r^k (a + b cos(k t + c)).

    Squared norms go like that under a complex pair. The sequence, with its trend taken
    out, is summed under a taper that cancels the cosine, and again one step later.
    """
    logs = jnp.log(growths)
    excess = logs - logs.mean()
    taper = np.hanning(len(logs) + 2)[1:-1].astype(logs.dtype)
    weights = jax.nn.softmax(jnp.cumsum(excess) - excess + np.log(taper))
    return (weights * growths).sum()


def _transposed_jacobian(
    g: Callable[..., PyTree], x: PyTree, args: tuple
) -> tuple[PyTree, Callable[[PyTree], PyTree]]:
    """Return g(x) and the action of J', after the solver's checks and casts."""
    check_map(g, args)
    x = as_floating(x, "x")
    image, pullback = jax.vjp(
        lambda x: Space.of(x, "x").conform(g(x, *args), "g(x)"), x
    )
    return image, lambda v: pullback(v)[0]


def _draw(sample: Callable[..., Array], key: Array, like: PyTree) -> PyTree:
    """Return a random vector with independent entries of mean square one."""

    def draw(key: Array, leaf: Array) -> Array:
        if jnp.iscomplexobj(leaf):
            parts = map(draw, jax.random.split(key), (leaf.real, leaf.imag))
            return lax.complex(*parts) * 0.5**0.5
        # The zeros spread it over devices as the leaf is.
        return jnp.zeros_like(leaf) + sample(key, leaf.shape, dtype=leaf.dtype)

    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(
        structure, map(draw, jax.random.split(key, len(leaves)), leaves)
    )


def _mean_square(tree: PyTree) -> Array:
    leaves = jax.tree.leaves(tree)
    wide = (u.astype(jnp.promote_types(u.dtype, jnp.float32)) for u in leaves)
    total = jnp.asarray(sum((u * u.conj()).real.sum() for u in wide))
    return total / sum(u.size for u in leaves)
