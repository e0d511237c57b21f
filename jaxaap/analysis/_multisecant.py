"""What a sweep alone says about the Jacobian."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxaap import Sweep
from jaxaap.analysis._coordinates import (
    PyTree,
    flatten,
    flatten_as,
    start_of,
    unflatten,
)
from jaxaap.analysis._dense import condition, matmul, pseudoinverse
from jaxaap.analysis._gmres_step import GMRESStep, gmres_step


def secant_matrices(sweep: Sweep) -> tuple[Array, Array]:
    r"""The $d \times m$ matrices $S_t$ and $Y_t$.

    Their columns are $x^{\ell+1} - x^\ell = f^\ell$ and $f^{\ell+1} - f^\ell$.
    """
    residuals = jax.vmap(flatten, out_axes=1)(sweep.residuals)
    return residuals[:, :-1], jnp.diff(residuals, axis=1)


def secant_conditions(sweep: Sweep) -> tuple[Array, Array]:
    """The condition numbers of $S_t$ and $Y_t$; infinite if $m$ exceeds $d$."""
    s, y = secant_matrices(sweep)
    return condition(s), condition(y)


def multisecant_gmres(sweep: Sweep) -> GMRESStep:
    r"""GMRES($m$) on $B p = f$, which is the same for every $B$ with $B S_t = Y_t$.

    The direction is $\hat p = S_t Y_t^\dagger f$ and the gain is AAP's $\theta_t$. AAP
    moves to $x - \hat p - \beta \hat r$ (Theorem 3.1 and Corollary 3.2).

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxaap
        >>> from jaxaap import analysis
        >>> x = jnp.array([0.0, 0.5, 1.0])
        >>> sweep = jaxaap.picard_sweep(jnp.cos, x, 2)
        >>> p, r, gain = analysis.multisecant_gmres(sweep)
        >>> bool(jnp.allclose(jaxaap.aa_mix(sweep)[0], x - p - r))
        True
    """
    s, y = secant_matrices(sweep)
    f = s[:, 0]
    z = matmul(pseudoinverse(y), f)
    return gmres_step(matmul(s, z), matmul(y, z) - f, f, like=start_of(sweep))


def apply_multisecant(sweep: Sweep, vector: PyTree) -> PyTree:
    r"""Apply the multisecant matrix $B_t = -I + (S_t + Y_t) S_t^\dagger$.

    It satisfies $B_t S_t = Y_t$, and takes $g$ to be constant in the directions that
    the sweep has not explored.
    """
    s, y = secant_matrices(sweep)
    x = start_of(sweep)
    v = flatten_as(vector, x, "vector")
    return unflatten(matmul(s + y, matmul(pseudoinverse(s), v)) - v, x)


def apply_inverse(sweep: Sweep, vector: PyTree, damping: ArrayLike = 1.0) -> PyTree:
    r"""Apply AAP's approximate inverse Jacobian $H_t$.

    $$H_t = -\beta I + (S_t + \beta Y_t) Y_t^\dagger$$

    satisfies $H_t Y_t = S_t$, and AAP moves to $x - H_t f$.
    """
    s, y = secant_matrices(sweep)
    x = start_of(sweep)
    v = flatten_as(vector, x, "vector")
    z = matmul(pseudoinverse(y), v)
    return unflatten(matmul(s + damping * y, z) - damping * v, x)
