"""Derivatives from an equation f(x) = 0: a root's own, or the user's `residual`."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxaap._adjoint.solvers import solves_for_roots
from jaxaap._jax.jaxprs import detached
from jaxaap._jax.linear import linearize
from jaxaap._jax.rules import is_smooth
from jaxaap._linalg import vectors
from jaxaap._linalg.probing import Probed, row_scaling
from jaxaap._linalg.reductions import largest_entry, norm_of, root_mean_square
from jaxaap._linalg.vectors import Vector
from jaxaap._roots.relaxation import as_fixed_point
from jaxaap._solve.result import Found, Solution
from jaxaap._solve.task import Task


def deliver_root(task: Task, found: Found) -> Solution:
    if solves_for_roots(task.request.get_adjoint()):
        return task.deliver(found, is_root=True)
    return as_fixed_point(task).deliver(found)


def deliver_by_residual(task: Task, found: Found, is_root: bool) -> Solution:
    """Deliver the solution as a root of the residual. g is never differentiated."""
    request, solution = task.request, found.solution
    assert request.residual is not None
    task, x = Task.of(request._replace(g=request.residual)), solution.value
    rtol = request.criteria.rtol
    tolerance = jnp.asarray(0 if rtol is None else rtol, x[0].dtype)
    if not is_root:  # An `atol` or a `stop` may have ended it.
        reached = vectors.ratio(solution.residual_norm, norm_of(x))
        tolerance = jnp.maximum(tolerance, jnp.where(reached < 1, reached, 0))
    limit = jnp.maximum(task.domain.space.eps ** (1 / 3), jnp.sqrt(tolerance))
    is_solved = found.is_solved & detached(lambda: _backward_error(task, x) <= limit)
    found = found._replace(solution=replace(solution, aux=None), is_solved=is_solved)
    delivered = deliver_root(task, found._replace(is_isolated=jnp.array(True)))
    spoil = lambda u: _unknown(u, delivered.value) if is_smooth(u) else u
    return replace(delivered, aux=jax.tree.map(spoil, solution.aux))


def _backward_error(task: Task, x: Vector) -> Array:
    """Return the relative change of x that would move each equation by its residual."""
    least = jnp.maximum(root_mean_square(x), root_mean_square(task.start).clip(max=1))
    sizes = [jnp.maximum(abs(u), jnp.where(least > 0, least, 1)) for u in x]
    f = lambda x: task.g(x)[0]
    residual, responses = f(x), Probed.of(linearize(f, x), sizes).responses
    weights = list(map(row_scaling, responses, residual, sizes))
    return largest_entry(vectors.times(weights, residual))


@jax.custom_jvp
def _unknown(leaf: Array, x: Any) -> Array:
    """Only g could tell how its aux moves with x, so that derivative is NaN."""
    return leaf


@_unknown.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    moves = sum(u.real.sum(dtype=jnp.float32) for u in jax.tree.leaves(tangents[1]))
    leaf = _unknown(*primals)
    return leaf, jnp.full_like(leaf, jnp.nan) * jnp.asarray(moves, leaf.dtype)
