"""An equilibrium layer in jaxaap and in JAXopt, and a training step through it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.scipy.sparse import linalg

import jaxaap
from benchmarks.problems.equilibrium_models import OPTIMIZER, Batch, Model, Weights
from benchmarks.solvers.fixed_point import JaxoptAnderson, JaxoptIteration, jaxopt


class Limits(NamedTuple):
    """JAXopt's tolerances are absolute, so it is told the norms of both answers."""

    rtol: float
    budget: int
    forward_norm: float
    backward_norm: float


class Ours(NamedTuple):
    name: str = "jaxaap default"
    is_tuned: bool = False

    def __call__(self, cell: Callable, *args: Array, limits: Limits) -> Array:
        options = {"rtol": limits.rtol, "max_evals": limits.budget}
        adjoint = jaxaap.Implicit(strict=False, **options)
        start = jnp.zeros_like(args[-1])
        return jaxaap.solve(cell, start, args, adjoint=adjoint, **options).value


def _iterating(
    solver: Any, matvec: Callable, b: Array, atol: float, most: int
) -> Array:
    return solver.run(lambda u: u + matvec(u) - b, -b, (), atol, most)[0]


def _krylov(
    solve: Callable, matvec: Callable, b: Array, atol: float, most: int
) -> Array:
    return solve(matvec, b, tol=0.0, atol=atol, maxiter=most)


def _gmres(restart: int, *system: Any, **options: Any) -> Array:
    return linalg.gmres(*system, restart=restart, **options)[0]


_ANDERSON = [(2, 1), (3, 1), (3, 3), (5, 1), (5, 2), (5, 5), (10, 3)]
FORWARD = {
    solver.name.removeprefix("JAXopt "): solver
    for solver in [JaxoptIteration(), *(JaxoptAnderson(*u, 1e-30) for u in _ANDERSON)]
}
BACKWARD = {name: partial(_iterating, solver) for name, solver in FORWARD.items()} | {
    "normal CG": partial(_krylov, jaxopt.linear_solve.solve_normal_cg),
    "BiCGStab": partial(_krylov, jaxopt.linear_solve.solve_bicgstab),
    "GMRES 5": partial(_krylov, partial(_gmres, 5)),
    "GMRES 10": partial(_krylov, partial(_gmres, 10)),
}


class Jaxopt(NamedTuple):
    forward: str = "iteration"
    backward: str = "iteration"
    is_tuned: bool = True

    @property
    def name(self) -> str:
        setting = f"JAXopt {self.forward}; {self.backward}"
        return setting if self.is_tuned else f"{setting}; cell as written"

    def __call__(self, cell: Callable, *args: Array, limits: Limits) -> Array:
        rtol, budget, forward_norm, backward_norm = limits
        backward = partial(
            BACKWARD[self.backward], atol=rtol * backward_norm, most=budget
        )
        problem = cell, jnp.zeros_like(args[-1]), args, rtol * forward_norm, budget
        return FORWARD[self.forward].run(*problem, implicit_diff_solve=backward)[0]


def training_step(
    model: Model,
    layer: Ours | Jaxopt,
    weights: Weights,
    state: optax.OptState,
    batch: Batch,
    limits: Limits,
) -> tuple[Weights, optax.OptState, Weights]:
    """Return the new weights and optimizer state, and the gradient to be checked."""
    model = model.tuned if layer.is_tuned else model
    gradient = jax.grad(model.loss)(weights, batch, partial(layer, limits=limits))
    updates, state = OPTIMIZER.update(gradient, state)
    return optax.apply_updates(weights, updates), state, gradient
