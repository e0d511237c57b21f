"""How far a sweep is from Newton's method."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxaap import Sweep
from jaxaap.analysis._coordinates import Map, flatten, linearize, start_of
from jaxaap.analysis._dense import norm, norm_of_quotient, ratio, spectral_norm
from jaxaap.analysis._multisecant import multisecant_gmres, secant_matrices
from jaxaap.analysis._newton import power_basis


def multisecant_error(g: Map, sweep: Sweep, args: tuple[Any, ...] = ()) -> Array:
    r"""The distance $\|E_t\|$ from $J$ to the nearest multisecant matrix.

    $E_t = (Y_t - J S_t) S_t^\dagger$. It is zero for an affine map, and is found from
    $m$ Jacobian actions.
    """
    s, y = secant_matrices(sweep)
    model = linearize(g, start_of(sweep), args)
    return norm_of_quotient(y - model.residual_jacobian_times(s), s)


def krylov_distances(
    g: Map, sweep: Sweep, args: tuple[Any, ...] = ()
) -> tuple[Array, Array]:
    r"""The distances $\|S_t - G_t\|$ and $\|Y_t - J G_t\|$."""
    s, y = secant_matrices(sweep)
    powers = power_basis(linearize(g, start_of(sweep), args), s.shape[1] + 1)
    return spectral_norm(s - powers[:, :-1]), spectral_norm(y - jnp.diff(powers))


def forcing_term(
    g: Map, sweep: Sweep, args: tuple[Any, ...] = (), damping: ArrayLike = 1.0
) -> Array:
    r"""How well AAP's step $p = x_t - x_{t+1}$ solves Newton's equation.

    This is the smallest $\eta_t$ with $\|J p - f\| \le \eta_t \|f\|$. An inexact
    Newton method converges locally if it stays below a constant less than 1.
    """
    model = linearize(g, start_of(sweep), args)
    step = multisecant_gmres(sweep)
    p = flatten(step.direction) + damping * flatten(step.residual)
    defect = model.residual_jacobian(p.astype(model.residual.dtype)) - model.residual
    return ratio(norm(defect), norm(model.residual))
