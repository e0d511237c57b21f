"""A sweep as multisecant GMRES, beside Newton-GMRES, and the distance between them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxaap import Sweep
from jaxaap._checks import check_size
from jaxaap._linalg.space import PyTree
from jaxaap.analysis._dense import (
    Linearization,
    Map,
    arnoldi,
    condition,
    flatten,
    linearize,
    matmul,
    norm,
    norm_of_quotient,
    pseudoinverse,
    ratio,
    space_of,
    spectral_norm,
    start_of,
)


class GMRESStep(NamedTuple):
    r"""What GMRES($m$) makes of a linear system $A p = f$.

    Attributes:
        direction: The $p$ in the Krylov space that minimises $\|A p - f\|$. The step
            is from $x$ to $x - p$.
        residual: $r = A p - f$.
        gain: $\|r\| / \|f\|$, and 0 if $f = 0$.
    """

    direction: PyTree
    residual: PyTree
    gain: Array


def gmres_step(direction: Array, residual: Array, f: Array, like: PyTree) -> GMRESStep:
    """Collect flat vectors as pytrees of the form of `like`."""
    gain = ratio(norm(residual), norm(f))
    to_tree = space_of(like).from_flat
    return GMRESStep(to_tree(direction), to_tree(residual), gain)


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
    v = flatten(vector, x, "vector")
    return space_of(x).from_flat(matmul(s + y, matmul(pseudoinverse(s), v)) - v)


def apply_inverse(sweep: Sweep, vector: PyTree, damping: ArrayLike = 1.0) -> PyTree:
    r"""Apply AAP's approximate inverse Jacobian $H_t$.

    $$H_t = -\beta I + (S_t + \beta Y_t) Y_t^\dagger$$

    satisfies $H_t Y_t = S_t$, and AAP moves to $x - H_t f$.
    """
    s, y = secant_matrices(sweep)
    x = start_of(sweep)
    v = flatten(vector, x, "vector")
    z = matmul(pseudoinverse(y), v)
    return space_of(x).from_flat(matmul(s + damping * y, z) - damping * v)


def krylov_matrix(g: Map, x: PyTree, m: int, args: tuple[Any, ...] = ()) -> Array:
    r"""The Krylov matrix $G_t = [f, g'(x) f, \dots, g'(x)^{m-1} f]$, $S_t$'s limit."""
    check_size(m, "m")
    return power_basis(linearize(g, x, args), m)


def newton_gmres(g: Map, x: PyTree, m: int, args: tuple[Any, ...] = ()) -> GMRESStep:
    r"""GMRES($m$) on Newton's equation $J p = f$.

    AAP's direction and gain tend to these as $f \to 0$ (Corollary 4.6 and Theorem
    4.8). The basis is orthogonal, so the result stays accurate where $G_t$ is
    ill-conditioned. It costs one evaluation and `m` Jacobian actions.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxaap import analysis
        >>> g = lambda x: jnp.array([0.0, 0.5]) * x + 1
        >>> print(f"{analysis.newton_gmres(g, jnp.zeros(2), m=1).gain ** 2:.3f}")
        0.100
    """
    check_size(m, "m")
    model = linearize(g, x, args)
    f = model.residual
    basis, hessenberg = arnoldi(model.residual_jacobian, f, m)
    z = norm(f) * pseudoinverse(hessenberg)[:, 0]
    residual = matmul(matmul(hessenberg, z), basis) - f
    return gmres_step(matmul(z, basis[:-1]), residual, f, like=x)


def power_basis(model: Linearization, size: int) -> Array:
    """The first `size` columns of the Krylov matrix."""

    def advance(vector: Array, _: None) -> tuple[Array, Array]:
        image = model.map_jacobian(vector)
        return image, image

    _, powers = lax.scan(advance, model.residual, length=size - 1)
    return jnp.column_stack([model.residual, powers.T])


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
