"""A whole search on vectors: in a bracket, or by Newton's method after any other."""

import jax.numpy as jnp
from jax import Array

from jaxaap._jax.barriers import opaque
from jaxaap._jax.meshes import varying_like
from jaxaap._linalg import vectors
from jaxaap._roots.acceptance import Acceptance
from jaxaap._roots.bracket import Bracket
from jaxaap._roots.corrections import Corrector
from jaxaap._roots.newton import Newton
from jaxaap._roots.relaxation import run_method
from jaxaap._roots.scalar import open_with_steps
from jaxaap._roots.system import System
from jaxaap._solve.request import Task
from jaxaap._solve.status import Found
from jaxaap._solve.stopping import as_count


def search(task: Task, opens_with_method: bool, has_one_eval: bool) -> Found:
    """Solve task.g(x) = 0. The solution's value is a vector."""
    system = System.of(task.g, opaque(task.start), task.domain)
    acceptance = Acceptance.of(task, system)
    max_evals = as_count(task.criteria.max_evals)
    newton = Newton(acceptance, Corrector(acceptance, opens_with_method), max_evals)
    if has_one_eval:  # No step could follow, so none is compiled.
        return newton.test_start()
    if opens_with_method:
        return newton.run(*run_method(acceptance, max_evals))
    is_watched = task.request.progress or task.request.history
    is_plain = not (task.linear_solve or task.is_conserved or is_watched)
    if is_plain and vectors.count(task.start) == 1 and system.is_differentiable:
        return open_with_steps(acceptance, newton.run, max_evals)
    return newton.run(acceptance.start, jnp.int32(1), jnp.int32(0))


def search_between(task: Task, bracket: tuple[Array, Array]) -> Found:
    if vectors.count(task.start) > 1:
        raise ValueError("A bracket is for one unknown, but f couples a batch of them.")
    (hint,), largest = task.start, float(jnp.finfo(bracket[0].dtype).max) / 4
    low, high = (jnp.clip(end.astype(hint.dtype), -largest, largest) for end in bracket)
    first = varying_like([low.reshape(hint.shape)], (hint, bracket))
    system = System.of(task.g, first, task.domain)
    acceptance = Acceptance.of(task, system)
    max_evals = as_count(task.criteria.max_evals)
    return Bracket(acceptance, high, hint.reshape(()), max_evals).run()
