"""The value and gradient of a loss at the fixed point, by each library's adjoints."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optax
import optimistix
from jax import lax
from jax.scipy.sparse import linalg

import jaxaap
from benchmarks.problems.case import Case
from benchmarks.problems.stability import flat
from benchmarks.solvers import bare_loop
from benchmarks.solvers.fixed_point import Jaxaap, JaxoptIteration, Solver, jaxopt

ADJOINT_RTOL = 1e-4
LARGEST_ERROR = 1e-2  # What that residual allows when the map contracts by 0.99.
_REFERENCE_STEPS = 1500

ADJOINTS = {
    "JAXopt": ("normal CG", "GMRES 10", "GMRES 20", "BiCGStab", "iteration"),
    "Optimistix": ("GMRES 10", "GMRES 20", "BiCGStab"),
}


def loss(z: jax.Array) -> jax.Array:
    """Cross-entropy, where the label of a row is its index."""
    labels = jnp.arange(z.shape[0]) % z.shape[1]
    return optax.softmax_cross_entropy_with_integer_labels(z, labels).sum()


def _by_iteration(matvec: Any, b: jax.Array, tol: float, maxiter: int) -> jax.Array:
    g = lambda u: u + matvec(u) - b
    return JaxoptIteration()(g, -b, (), tol * jnp.linalg.norm(b), maxiter)[0]


def _jaxopt_solve(adjoint: str, budget: int) -> Any:
    def gmres(matvec: Any, b: jax.Array, restart: int, **options: Any) -> jax.Array:
        return linalg.gmres(matvec, b, restart=restart, **options)[0]

    solve = {
        "normal CG": jaxopt.linear_solve.solve_normal_cg,
        "GMRES 10": partial(gmres, restart=10),
        "GMRES 20": partial(gmres, restart=20),
        "BiCGStab": jaxopt.linear_solve.solve_bicgstab,
        "iteration": _by_iteration,
    }[adjoint]
    return partial(solve, tol=ADJOINT_RTOL, maxiter=budget)


def _lineax_solver(adjoint: str, x0: jax.Array) -> Any:
    # Lineax scales each entry apart. The loss's gradient has rows of norm near one.
    atol = ADJOINT_RTOL / np.sqrt(x0.shape[1])
    return {
        "GMRES 10": partial(lineax.GMRES, restart=10),
        "GMRES 20": partial(lineax.GMRES, restart=20),
        "BiCGStab": lineax.BiCGStab,
    }[adjoint](ADJOINT_RTOL, atol, optimistix.rms_norm)


@dataclasses.dataclass(frozen=True)
class Differentiated:
    """A solver that returns the gradient of the loss after its usual answer.

    A library's solver names one of its `ADJOINTS`. The bare loop and ours use their own
    method for both solves. Our tolerance is relative to the adjoint's solution and the
    peers' to its right-hand side, so ours is divided by the `amplification`.
    """

    solver: Solver
    adjoint: str | None = None
    amplification: float = 1.0

    @property
    def name(self) -> str:
        return self.solver.name + (f" (adjoint {self.adjoint})" if self.adjoint else "")

    def _solve(self, g: Any, x0: Any, args: Any, target: Any, budget: int) -> Any:
        problem = (g, x0, args, target, budget)
        if isinstance(self.solver, Jaxaap):
            rtol = ADJOINT_RTOL / self.amplification
            adjoint = jaxaap.Implicit(self.solver.method, rtol, budget)
            return self.solver(*problem, adjoint=adjoint)
        if isinstance(self.solver, bare_loop.BareLoop):
            return bare_loop.implicit(*problem, ADJOINT_RTOL)
        if self.name.startswith("JAXopt"):
            solve = _jaxopt_solve(self.adjoint, budget)
            x, state = self.solver.run(*problem, implicit_diff_solve=solve)
            return x, state.iter_num
        adjoint = optimistix.ImplicitAdjoint(_lineax_solver(self.adjoint, x0))
        return self.solver(*problem, adjoint=adjoint)

    def __call__(self, g: Any, x0: Any, args: Any, target: Any, budget: int) -> Any:
        def objective(args: Any) -> Any:
            x, count = self._solve(g, x0, args, target, budget)
            return loss(x), (x, count)

        (value, answer), gradient = jax.value_and_grad(objective, has_aux=True)(args)
        return *answer, value, gradient


class Reference(NamedTuple):
    """A gradient, and the norm of the adjoint's solution over its right-hand side's."""

    gradient: Any
    amplification: Any


def _by_repetition(g: Any, x0: Any, args: Any, steps: int) -> Reference:
    x = lax.fori_loop(0, steps, lambda _, x: g(x, *args), x0)
    cotangent = jax.grad(loss)(x)
    _, pull_back = jax.vjp(lambda x, args: g(x, *args), x, args)
    u = lax.fori_loop(1, steps, lambda _, u: cotangent + pull_back(u)[0], cotangent)
    return Reference(pull_back(u)[1], jnp.linalg.norm(u) / jnp.linalg.norm(cotangent))


def reference(case: Case) -> Reference:
    """Sum the Neumann series of the implicit function theorem in float64."""
    with jax.enable_x64():
        x0, args = jax.tree.map(jnp.float64, (case.x0, case.args))
        repeat = jax.jit(_by_repetition, static_argnums=(0, 3))
        gradient, amplification = repeat(case.g, x0, args, _REFERENCE_STEPS)
        return Reference(flat(gradient), float(amplification))


def relative_error(gradient: Any, exact: Reference) -> float:
    error = flat(gradient) - exact.gradient
    return float(np.linalg.norm(error) / np.linalg.norm(exact.gradient))


def is_right(output: Any, case: Case, exact: Reference) -> bool:
    """Check both the answer and the gradient of a `Differentiated` solver."""
    x, *_, gradient = output
    return case.is_solved_by(x) and relative_error(gradient, exact) <= LARGEST_ERROR
