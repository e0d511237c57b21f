"""The result of a solve: its status, its solution and its history."""

import enum
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxaap._jax.xla import exportable, where
from jaxaap._linalg.space import PyTree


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


class Status(enum.IntEnum):
    """Why a solve stopped. `Solution.status` compares with these.

    Attributes:
        CONVERGED: The residual is within the tolerance.
        MAX_EVALS: Another step would exceed `max_evals`.
        NON_FINITE: The map or the method gave NaN or infinity.
        STALLED: The residual is at rounding level, above the tolerance. In
            `find_root`, no step lowers it any further, at whatever level.
    """

    CONVERGED = 0
    MAX_EVALS = 1
    NON_FINITE = 2
    STALLED = 3

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        """Let `Status(solution.status)` take the array."""
        if isinstance(value, Array | np.ndarray) and not value.ndim:
            return cls(value.item())
        return None


# In the place of a status, until the solve has one.
RUNNING = -1


def status_of(*rows: tuple[Array, Status]) -> Array:
    """Return the status of the last row whose condition holds, or else `RUNNING`."""
    status = jnp.int32(RUNNING)
    for condition, outcome in rows:
        status = where(condition, outcome.value, status)
    return status


@exportable
@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Solution:
    """The result of `solve` or `find_root`.

    Attributes:
        value: The solution or, on failure, the finite point of least residual.
        status: An integer array that compares with `Status`.
        residual_norm: norm(g(value) - value), or norm(f(value)) for a root.
        num_evals: The calls of g and the Jacobian actions made.
        num_steps: The method's steps.
        aux: The second result of g at `value`, or None without `has_aux`.
        history: A `History`, or None unless the call asked for one.
    """

    value: PyTree
    status: Array
    residual_norm: Array
    num_evals: Array
    num_steps: Array
    aux: PyTree
    history: ClassVar[History | None] = None

    @property
    def success(self) -> Array:
        """Whether `status` is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED.value


@exportable
@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RecordedSolution(Solution):
    """The `Solution` of a call with `history`, which is one more part of its pytree."""

    # It is a class of its own, since exported programs hold the fields of `Solution`.

    history: History  # type: ignore[misc]


def with_history(solution: Solution, history: History | None) -> Solution:
    if history is None:
        return solution
    norms = jnp.where(history.num_evals > 0, history.residual_norm, jnp.nan)
    return RecordedSolution(**vars(solution), history=History(norms, history.num_evals))


class Found(NamedTuple):
    """A solution, with what its derivative needs to know."""

    solution: Solution
    is_solved: Array
    """Whether it has converged, or has stalled at rounding level."""
    is_isolated: Array
    """False if a check has shown that it is not."""
    history: History | None = None
