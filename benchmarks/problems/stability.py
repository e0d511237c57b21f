"""Whether a fixed point repels, judged in float64 and without jaxaap."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.sparse.linalg import LinearOperator, eigs

REPELS_ABOVE = 1 + 1e-3
_DENSE_UP_TO = 200


def flat(tree: Any) -> np.ndarray:
    leaves = jax.tree.leaves(tree)
    return np.concatenate([np.ravel(leaf) for leaf in leaves], dtype=float)


@functools.partial(jax.jit, static_argnums=0)
def _value_and_action(g: Any, x: Any, direction: Any, like: Any, args: Any) -> Any:
    unravel = ravel_pytree(like)[1]
    return jax.jvp(lambda x: ravel_pytree(g(unravel(x), *args))[0], (x,), (direction,))


@jax.enable_x64()
def examine(
    g: Callable[..., Any], x: np.ndarray, like: Any, args: Any
) -> tuple[float, bool]:
    """Return the residual's norm at the flat `x`, and whether dg/dx repels there.

    It repels if an eigenvalue has a real part above one. Past a size, Arnoldi's method
    stands in for the dense Jacobian.
    """
    widen = lambda leaf: leaf.astype(float) if leaf.dtype.kind == "f" else leaf
    rest = jax.device_put(jax.tree.map(widen, (like, args)))
    action = lambda v: np.array(_value_and_action(g, x, v.ravel(), *rest)[1])
    image, slope = _value_and_action(g, x, np.ones_like(x), *rest)
    if not np.isfinite([image, slope]).all():
        return np.inf, False
    if len(x) <= _DENSE_UP_TO:
        spectrum = np.linalg.eigvals([action(column) for column in np.eye(len(x))])
    else:
        jacobian = LinearOperator((len(x), len(x)), action, dtype=float)
        start = np.random.default_rng(0).normal(size=len(x))
        spectrum = eigs(jacobian, 3, which="LR", v0=start, ncv=40, tol=1e-4)[0]
    residual = np.linalg.norm(np.asarray(image) - x)
    return float(residual), bool(spectrum.real.max() > REPELS_ABOVE)
