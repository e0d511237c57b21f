"""The map x + W f(x), for a fixed-point method and for the adjoints that iterate."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxaap._jax.batching import where_due
from jaxaap._jax.jaxprs import detached
from jaxaap._linalg import vectors
from jaxaap._linalg.probing import Probed, num_probes
from jaxaap._linalg.reductions import dot, largest_entry, root_mean_square
from jaxaap._linalg.space import Space
from jaxaap._linalg.vectors import Vector, times
from jaxaap._methods.auto import Auto, without_preference
from jaxaap._methods.base import Domain
from jaxaap._roots.acceptance import Acceptance
from jaxaap._roots.system import Evaluation, System
from jaxaap._solve.run import run_to_tolerance
from jaxaap._solve.stopping import Criteria
from jaxaap._solve.task import Task

# Equations within this factor of the typical one share its weight.
_ALIKE = 8.0
# A run ends after so many evaluations without a better point.
_PATIENCE = 100


def run_method(
    acceptance: Acceptance, max_evals: Array
) -> tuple[Evaluation, Array, Array]:
    """Run the task's method from the start. Also return the evaluations and steps."""
    system, start = acceptance.system, acceptance.start
    probe_cost = system.cost_of(num_probes(start.x))
    # As much again is kept for testing where the run ends.
    budget = max_evals - 1 - probe_cost * (1 + (acceptance.rtol > 0))
    norm = acceptance.residual_norm(start.f)
    is_due = (budget > 0) & jnp.isfinite(norm) & (norm > 0)
    is_due &= ~acceptance.passes_outright(start, norm)

    def run() -> tuple[Evaluation, Array, Array]:
        sizes = acceptance.sizes(start.x, acceptance.least_size(start.x))
        relaxation = _relaxation(
            system, start, sizes, start.f, acceptance.task.is_conserved
        )
        relaxation = _downhill(system, start, sizes, relaxation)
        point, cost, steps = _run(acceptance, relaxation, is_due * budget)
        return point, cost + probe_cost, steps

    return where_due(is_due, run, (start, jnp.int32(1), jnp.int32(0)))


def _run(
    acceptance: Acceptance, relaxation: Vector, budget: Array
) -> tuple[Evaluation, Array, Array]:
    system, start = acceptance.system, acceptance.start
    (inward, outward), domain = system.packed, system.domain
    method = without_preference(acceptance.task.method)
    patience = _PATIENCE + 2 * method._stepper(domain, start.x).evals_per_step
    if isinstance(method, Auto):
        budget = 3 * (budget // 4)  # The rest is for Newton's steps.

    step = lambda f: outward(times(relaxation, f))
    image = lambda x, f: domain.feasible(vectors.add(x, step(f)))

    def g(x: Vector) -> tuple[Vector, Any]:
        f, aux = system.f(inward(x))
        return image(x, f), (f, aux)

    def stop(x: Vector, _: Vector, extra: Any) -> Array:
        point = Evaluation(inward(x), *extra)
        return acceptance.passes_outright(point, acceptance.residual_norm(point.f))

    rtol = None if acceptance.is_default else acceptance.rtol / 4
    solution, *_ = run_to_tolerance(
        g,
        outward(start.x),
        method,
        domain,
        Criteria(rtol, None, budget, patience=patience),
        stop=None if acceptance.is_default else stop,
    )
    point = Evaluation(inward(solution.value), *solution.aux)
    return point, 1 + solution.num_evals, solution.num_steps


def _relaxation(
    system: System, at: Evaluation, sizes: Vector, f: Vector, is_uniform: bool
) -> Vector:
    """Return the diagonal W for which x + W f is a step of about the right size."""
    probed = Probed.of(system.slopes(at, sizes), sizes)
    # Without a slope the step leads towards zero, or up from there.
    guess = dot(*([jnp.sign(u) for u in v] for v in (at.x, f)))
    guess = jnp.where(guess == 0, -sum(jnp.sign(u).sum() for u in f), guess)
    is_rising = jnp.where(probed.trace == 0, guess, probed.trace) > 0
    return [
        jnp.where(is_rising, -w, w) for w in probed.relaxation(f, is_uniform, _ALIKE)
    ]


def _downhill(
    system: System, at: Evaluation, sizes: Vector, relaxation: Vector
) -> Vector:
    """Turn the plain step to where the objective falls, if there is one."""
    if system.domain.objective is None:
        return relaxation
    step = times(relaxation, at.f)
    fraction = vectors.ratio(
        system.eps ** (1 / 3), largest_entry(vectors.over(step, sizes))
    )
    ahead, behind = (vectors.add(at.x, step, s) for s in (fraction, -fraction))
    return vectors.scale(
        relaxation, jnp.where(system.is_worse(ahead, behind, 0), -1, 1)
    )


def as_fixed_point(task: Task) -> Task:
    """Return the task of x + W f(x). Only a derivative evaluates it, at the root."""
    # The map may be traced later, so it closes over no arrays.
    pure_f, space = task.pure_g, Space.of(task.request.x0, "x0")
    is_conserved = task.is_conserved

    def relaxation(f: Callable, x: Vector) -> Vector:
        system = System.of(f, x, Domain(space))
        at = Evaluation(system.example, *system.f(system.example))
        least = root_mean_square(at.x).clip(max=1)
        sizes = [jnp.maximum(abs(u), jnp.where(least > 0, least, 1)) for u in at.x]
        return system.packed.outward(
            _relaxation(system, at, sizes, sizes, is_conserved)
        )

    def pure_g(parameters: list, x: Vector) -> tuple[Vector, Any]:
        weights = detached(lambda: relaxation(partial(pure_f, parameters), x))
        f, aux = pure_f(parameters, x)
        return vectors.add(x, times(weights, f)), aux

    return replace(task, pure_g=pure_g)
