"""Estimates of the constants that the theory needs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxaap._checks import check_size
from jaxaap._linalg.space import PyTree
from jaxaap.analysis._dense import (
    Map,
    arnoldi,
    condition,
    eigenvalues_by_qr,
    linearize,
    norm,
    ratio,
    spectral_norm,
)


class Spectrum(NamedTuple):
    r"""Properties of the Jacobian at one point.

    Attributes:
        contraction: $\|g'(x)\|$, the local value of the paper's $\kappa$.
        condition: The condition number of $J = g'(x) - I$.
        eigenvalues: Ritz values of $g'(x)$, largest modulus first. The first modulus
            is the rate of Picard iteration near a fixed point.
        is_definite: Whether $J$ is symmetric with eigenvalues of one sign, as
            `gain_bound` and `q_factor_bound` assume.
    """

    contraction: Array
    condition: Array
    eigenvalues: Array
    is_definite: Array


def spectrum(
    g: Map, x: PyTree, args: tuple[Any, ...] = (), *, num_probes: int = 60
) -> Spectrum:
    """Estimate the Jacobian's norm, conditioning and eigenvalues, matrix-free.

    The estimates come from Krylov spaces of a fixed random vector. `contraction` and
    `condition` approach their true values from below, and all are exact once
    `num_probes` reaches the number of real unknowns.

    Args:
        g: The map. It must be differentiable in both modes.
        x: The point.
        args: Further arguments of `g`.
        num_probes: The dimension of the spaces. Each probe costs three Jacobian
            actions and the memory of one state.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxaap import analysis
        >>> g = lambda x: jnp.array([0.5, 0.9]) * x
        >>> estimate = analysis.spectrum(g, jnp.ones(2))
        >>> print(f"{estimate.contraction:.2f} {estimate.condition:.2f}")
        0.90 5.00
    """
    check_size(num_probes, "num_probes")
    model = linearize(g, x, args)
    f = model.residual
    start_key, key = jax.random.split(jax.random.key(0))
    start = jax.random.normal(start_key, f.shape, "float32").astype(f.dtype)
    steps = min(num_probes, len(f))

    # The norm of a non-normal matrix hides from its own Krylov space.
    transpose = jax.linear_transpose(model.map_jacobian, f)
    _, gram = arnoldi(lambda v: transpose(model.map_jacobian(v))[0], start, steps, key)

    _, hessenberg = arnoldi(model.residual_jacobian, start, steps, key)
    square = hessenberg[:-1]
    is_finite = jnp.isfinite(square).all()  # Otherwise a GPU's `eig` raises an error.
    shifted = lax.platform_dependent(
        jnp.where(is_finite, square, 0),
        tpu=eigenvalues_by_qr,
        default=jnp.linalg.eigvals,
    )
    shifted = jnp.where(is_finite, shifted, jnp.nan)
    asymmetry = ratio(norm((square - square.T).ravel()), norm(square.ravel()))
    one_sign = (shifted.real < 0).all() | (shifted.real > 0).all()
    return Spectrum(
        contraction=jnp.sqrt(spectral_norm(gram)),
        condition=condition(hessenberg),
        eigenvalues=(shifted + 1)[jnp.argsort(-abs(shifted + 1))],
        is_definite=one_sign & (asymmetry < jnp.sqrt(jnp.finfo(f.dtype).eps)),
    )
