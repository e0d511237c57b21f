"""The Newton-GMRES counterparts of a sweep, from exact Jacobian actions."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxaap.analysis._coordinates import (
    Linearization,
    Map,
    PyTree,
    check_size,
    linearize,
)
from jaxaap.analysis._dense import arnoldi, matmul, norm, pseudoinverse
from jaxaap.analysis._gmres_step import GMRESStep, gmres_step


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
