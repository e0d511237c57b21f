"""The paper's upper bounds."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxaap import Sweep
from jaxaap._checks import check_size
from jaxaap._linalg.space import PyTree
from jaxaap.analysis._dense import (
    Map,
    condition,
    linearize,
    matmul,
    norm,
    norm_of_quotient,
    ratio,
    singular_values,
)
from jaxaap.analysis._gmres import multisecant_gmres, secant_matrices


def multisecant_error_bound(sweep: Sweep, *, curvature: ArrayLike) -> Array:
    r"""Theorem 4.2: $\|E_t\| \le \gamma\, m^{3/2} \operatorname{cond}(S_t) \|f\|$.

    Args:
        sweep: A sweep of a nonexpansive map.
        curvature: $\gamma$, a Lipschitz constant of $g'$.
    """
    s, _ = secant_matrices(sweep)
    return _product(curvature * s.shape[1] ** 1.5 * norm(s[:, 0]), condition(s))


def krylov_distance_bounds(
    sweep: Sweep, *, curvature: ArrayLike
) -> tuple[Array, Array]:
    r"""Lemma 4.4: $\gamma\, m^{5/2} \|f\|^2$ and twice that bound `krylov_distances`.

    Args:
        sweep: A sweep of a nonexpansive map.
        curvature: $\gamma$, a Lipschitz constant of $g'$.
    """
    s, _ = secant_matrices(sweep)
    size = norm(s[:, 0])
    bound = curvature * size * s.shape[1] ** 2.5 * size
    return bound, 2 * bound


def residual_bound(
    sweep: Sweep,
    *,
    contraction: ArrayLike,
    curvature: ArrayLike,
    damping: ArrayLike = 1.0,
) -> Array:
    r"""Theorem 5.2: a bound on the residual norm after the mix.

    $$\|f_{t+1}\| \le \big(|1 - \beta| + |\beta| \kappa\big)\, \theta_t \|f_t\|
    + \frac\gamma2 L^2 + L \|E_t\|, \qquad
    L = \sqrt{1 - \theta_t^2}\, \|B_t^{-1}\| \|f_t\|.$$

    $\|E_t\|$ is replaced by `multisecant_error_bound`. The theorem holds for every
    invertible multisecant matrix, and this takes the best one, for which
    $\|B_t^{-1}\| = \|S_t Y_t^\dagger\|$. The absolute values extend the paper's
    formula beyond $0 \le \beta \le 1$.

    Args:
        sweep: A sweep of a nonexpansive map.
        contraction: $\kappa \le 1$, a Lipschitz constant of $g$.
        curvature: $\gamma$, a Lipschitz constant of $g'$.
        damping: $\beta$.
    """
    size = norm(secant_matrices(sweep)[0][:, 0])
    gain, reach = _gain_and_reach(sweep)
    length = reach * size
    error = multisecant_error_bound(sweep, curvature=curvature)
    linear = _damped(contraction, damping) * gain * size
    return linear + curvature / 2 * length * length + _product(length, error)


def forcing_term_bound(
    sweep: Sweep, *, contraction: ArrayLike, error: ArrayLike, damping: ArrayLike = 1.0
) -> Array:
    r"""Remark 5.7: a bound on `forcing_term`.

    $$\eta_t \le \big(|1 - \beta| + |\beta| \kappa\big)\, \theta_t
    + \sqrt{1 - \theta_t^2}\, \|S_t Y_t^\dagger\| \|E_t\|.$$

    Args:
        sweep: The sweep.
        contraction: $\kappa$, at least $\|g'(x)\|$.
        error: $\|E_t\|$ from `multisecant_error`, or a bound on it.
        damping: $\beta$.
    """
    gain, reach = _gain_and_reach(sweep)
    return _damped(contraction, damping) * gain + _product(reach, error)


def gain_bound(condition: ArrayLike, m: ArrayLike) -> Array:
    r"""The Chebyshev bound on the Newton-GMRES($m$) gain, for a definite $J$.

    $$\frac{\|r\|}{\|f\|} \le 2 \left(\frac{\sqrt{c} - 1}{\sqrt{c} + 1}\right)^m.$$

    Args:
        condition: $c$, the condition number of $J$, which must be symmetric with
            eigenvalues of one sign.
        m: The number of Picard steps.

    Examples:
        >>> from jaxaap import analysis
        >>> print(f"{analysis.gain_bound(condition=9.0, m=3):.2f}")
        0.25
    """
    return 2 * (1 - 2 / (jnp.sqrt(condition) + 1)) ** m


def q_factor_bound(
    condition: ArrayLike,
    m: ArrayLike,
    *,
    contraction: ArrayLike,
    damping: ArrayLike = 1.0,
) -> Array:
    r"""Corollary 5.6: a bound on $\limsup \|f_{t+1}\| / \|f_t\|$, for a definite $J$.

    It is `gain_bound` times $|1 - \beta| + |\beta| \kappa$.

    Args:
        condition: The condition number of $J$ at the fixed point.
        m: The number of Picard steps.
        contraction: $\kappa < 1$, a Lipschitz constant of $g$ near the fixed point.
        damping: $\beta$.
    """
    return _damped(contraction, damping) * gain_bound(condition, m)


def vandermonde_bound(g: Map, x: PyTree, m: int, args: tuple[Any, ...] = ()) -> Array:
    r"""Lemma A.1: a bound on $\operatorname{cond}(G_t)$ for a symmetric $g'(x)$.

    $$\operatorname{cond}(G_t) \le
    \frac{\sqrt m}{\min_i |a_i|\; \sigma_{\min}(V_m(\lambda_1, \dots, \lambda_d))},$$

    where $\lambda_i$ are the eigenvalues of $g'(x)$, $a_i$ the coordinates of
    $f / \|f\|$ along its eigenvectors, and $V_m$ is the Vandermonde matrix. This needs
    every eigenvector, so it alone in this module forms the $d \times d$ Jacobian.

    Returns:
        The bound, or NaN if $g'(x)$ is not symmetric and nonexpansive.
    """
    check_size(m, "m")
    f, map_jacobian = linearize(g, x, args)
    jacobian = jax.lax.map(map_jacobian, jnp.eye(len(f), dtype=f.dtype))
    eigenvalues, eigenvectors = jnp.linalg.eigh(jacobian)
    coordinates = matmul(ratio(f, norm(f)), eigenvectors)
    smallest = singular_values(jnp.vander(eigenvalues, m))[-1]
    slack = jnp.sqrt(jnp.finfo(f.dtype).eps)
    symmetric = abs(jacobian - jacobian.T).max() <= slack * abs(jacobian).max()
    applies = symmetric & (abs(eigenvalues).max() <= 1 + slack)
    return jnp.where(applies, m**0.5 / (abs(coordinates).min() * smallest), jnp.nan)


def _damped(contraction: ArrayLike, damping: ArrayLike) -> Array:
    """A Lipschitz constant of the damped map."""
    return jnp.abs(1 - damping) + jnp.abs(damping) * contraction


def _gain_and_reach(sweep: Sweep) -> tuple[Array, Array]:
    """The gain, and Lemma 5.1's bound on the direction's length relative to f's."""
    gain = multisecant_gmres(sweep).gain
    explained = jnp.sqrt(jnp.maximum(1 - gain**2, 0))
    return gain, explained * norm_of_quotient(*secant_matrices(sweep))


def _product(factor: Array, possibly_infinite: ArrayLike) -> Array:
    """An affine map or a fixed point has no error, even with dependent columns."""
    return jnp.where(factor == 0, 0, factor * possibly_infinite)
