"""Gradient descent on regularised logistic regression."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.sparse import BCOO
from jax.typing import ArrayLike, DTypeLike

from jaxaap.problems._problem import Problem


def logistic_regression(
    features: Any,
    labels: ArrayLike,
    mu: ArrayLike = 0.01,
    step_size: ArrayLike = 1.0,
    *,
    dtype: DTypeLike = float,
) -> Problem:
    """Gradient descent on the logistic loss; `args = (data, mu, step_size)`."""
    if hasattr(features, "tocsr"):
        signed = features.multiply(np.asarray(labels)[:, None]).astype(
            jnp.zeros((), dtype).dtype
        )
        dense = signed.nnz > 0.1 * np.prod(signed.shape)
        data = (
            jnp.asarray(signed.toarray()) if dense else BCOO.from_scipy_sparse(signed)
        )
    else:
        data = jnp.asarray(features, dtype) * jnp.asarray(labels, dtype)[:, None]
    args = (data, jnp.asarray(mu, dtype), jnp.asarray(step_size, dtype))
    return Problem(_descend, jnp.zeros(data.shape[1], dtype), args)


def logistic_loss(x: Array, data: Any, mu: Array, step_size: Array) -> Array:
    """The loss that `logistic_regression` minimises."""
    return jnp.mean(jax.nn.softplus(-(data @ x))) + mu / 2 * (x @ x)


def _descend(x: Array, data: Any, mu: Array, step_size: Array) -> Array:
    errors = jax.nn.sigmoid(-(data @ x))
    return x - step_size * (mu * x - (errors @ data) / len(errors))
