"""A record of how a solve converged, in arrays of a fixed length."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxaap._jax.export import exportable


@exportable
class History(NamedTuple):
    """The points that a solve has tested and kept, from the first to the last.

    A solve with more of them than there are entries thins those in between.

    Attributes:
        residual_norm: That of each point, and then NaN.
        num_evals: The evaluations made up to each point, and then zero.
    """

    residual_norm: Array
    num_evals: Array


def empty_history(length: int | None, dtype: np.dtype) -> History | None:
    if length is None:
        return None
    return History(jnp.zeros(length, dtype), jnp.zeros(length, jnp.int32))


def recorded(
    history: History | None, norm: Array, num_evals: Array, is_due: Array | bool = True
) -> History | None:
    """Append a finite point. A full history drops the one with the least gap."""
    if history is None:
        return None
    counts, length = history.num_evals, len(history.num_evals)
    places, filled = np.arange(length, dtype=np.int32), (counts > 0).sum(dtype=np.int32)
    gaps = jnp.append(counts[2:], num_evals)[: length - 1] - counts[:-1]
    dropped = 1 + gaps.argmin().astype(np.int32) if length > 1 else 0
    stays = (filled < length) | (places < dropped)
    is_new = places == jnp.minimum(filled, length - 1)
    is_due &= jnp.isfinite(norm) & (num_evals > counts.max())

    def appended(values: Array, value: Array) -> Array:
        kept = jnp.where(stays, values, jnp.roll(values, -1))
        return jnp.where(is_due, jnp.where(is_new, value, kept), values)

    return History(appended(history.residual_norm, norm), appended(counts, num_evals))
