"""Every solver behind one call: solver(g, x0, args, target, budget) -> x, evaluations.

An evaluation is a call of g or a Jacobian action that really runs, whatever the
library itself reports; the tests audit each count with a `CallCounter`. The JAX solvers
are pytrees, so settings that differ only in numbers share a compilation. A name is the
method, then the setting in brackets.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import lineax
import numpy as np
import optimistix
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxaap

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)  # JAXopt is unmaintained
    import jaxopt

Solver = Any
Map = Callable[..., Any]
Answer = tuple[Any, Any]


def _pytree(cls: type) -> type:
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def _static(default: Any = dataclasses.MISSING) -> Any:
    return dataclasses.field(default=default, metadata={"static": True})


@_pytree
class Jaxaap:
    name: str = _static("jaxaap default")
    method: Any = None

    def __call__(
        self, g: Map, x0: Any, args: Any, target: Any, budget: int, **options: Any
    ) -> Answer:
        solution = jaxaap.solve(
            g, x0, args, self.method, rtol=0, atol=target, max_evals=budget, **options
        )
        return solution.value, solution.num_evals


@_pytree
class JaxoptAnderson:
    history: int = _static(5)
    frequency: int = 1
    ridge: float = 1e-5

    @property
    def name(self) -> str:
        return f"JAXopt Anderson({self.history}, {self.frequency}, {self.ridge:g})"

    def run(self, g: Map, x0: Any, args: Any, target: Any, budget: int, **options: Any):
        return jaxopt.AndersonAcceleration(
            lambda x, args: g(x, *args),
            history_size=self.history,
            mixing_frequency=self.frequency,
            ridge=self.ridge,
            tol=target,
            maxiter=budget,
            **options,
        ).run(x0, args)

    def __call__(self, g: Map, x0: Any, args: Any, target: Any, budget: int) -> Answer:
        _, state = self.run(g, x0, args, target, budget)
        # JAXopt returns g of the point that it tested, which an expansive map sends
        # back over the target. It gets credit for the tested point.
        last = (state.iter_num - 1) % self.history
        tested = jax.tree.map(lambda rows: rows[last], state.params_history)
        # Its num_fun_eval is one more, for a call that the compiler removes.
        return tested, state.iter_num


@_pytree
class JaxoptIteration:
    name = "JAXopt iteration"

    def run(self, g: Map, x0: Any, args: Any, target: Any, budget: int, **options: Any):
        return jaxopt.FixedPointIteration(
            lambda x, args: g(x, *args), tol=target, maxiter=budget, **options
        ).run(x0, args)

    def __call__(self, g: Map, x0: Any, args: Any, target: Any, budget: int) -> Answer:
        x, state = self.run(g, x0, args, target, budget)
        return x, state.iter_num


def _optimistix(
    solver: Any, g: Map, x0: Any, args: Any, max_steps: int, **options: Any
) -> Answer:
    solution = optimistix.fixed_point(
        lambda x, args: g(x, *args),
        solver,
        x0,
        args,
        max_steps=max_steps,
        throw=False,
        **options,
    )
    return solution.value, solution.stats["num_steps"]


@_pytree
class OptimistixIteration:
    name = "Optimistix iteration"

    def __call__(
        self, g: Map, x0: Any, args: Any, target: Any, budget: int, **options: Any
    ) -> Answer:
        solver = optimistix.FixedPointIteration(0.0, target, optimistix.two_norm)
        return _optimistix(solver, g, x0, args, budget, **options)


@_pytree
class OptimistixNewton:
    """Newton's method with one GMRES cycle per step, or else with a dense Jacobian.

    Optimistix does not report its linear solver's work, so the count is None.
    """

    cycle: int | None = _static(None)

    @property
    def name(self) -> str:
        return f"Optimistix Newton({f'GMRES {self.cycle}' if self.cycle else 'dense'})"

    def __call__(
        self, g: Map, x0: Any, args: Any, target: Any, budget: int, **options: Any
    ) -> Answer:
        if self.cycle:
            # Lineax spends its first step on the first residual.
            linear_solver = lineax.GMRES(0.0, 0.0, max_steps=2, restart=self.cycle)
        else:
            linear_solver = lineax.AutoLinearSolver(well_posed=None)
        # Its test also bounds the step, which can be far longer than the residual.
        # A large rtol lifts that bound and leaves the residual's alone.
        solver = optimistix.Newton(
            1e6, target, optimistix.two_norm, linear_solver=linear_solver
        )
        actions = self.cycle or sum(leaf.size for leaf in jax.tree.leaves(x0))
        max_steps = budget // (actions + 1)
        return _optimistix(solver, g, x0, args, max_steps, **options)[0], None


class Watched:
    """A residual for SciPy that counts its calls, and raises once no more are due."""

    class Stop(Exception):
        pass

    def __init__(self, f: Map, start: np.ndarray, target: Any, budget: int) -> None:
        self.f, self.target, self.budget = f, target, budget
        self.last, self.count = start, 0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        self.last, self.count = x.astype(self.last.dtype), self.count + 1
        residual = np.asarray(self.f(self.last))
        if self.count == self.budget or np.linalg.norm(residual) <= self.target:
            raise self.Stop
        return residual


@dataclasses.dataclass(frozen=True)
class Scipy:
    """A solver of scipy.optimize on the compiled map, stopped at the first success."""

    function: str
    options: tuple[tuple[str, Any], ...] = ()

    @property
    def name(self) -> str:
        options = ", ".join(f"{key}={value}" for key, value in self.options)
        return f"SciPy {self.function}({options})"

    def __call__(self, g: Map, x0: Any, args: Any, target: Any, budget: int) -> Answer:
        leaves, structure = jax.tree.flatten(x0)
        start = np.concatenate([np.ravel(leaf) for leaf in leaves])
        shapes = tuple(leaf.shape for leaf in leaves)
        f = lambda x: _flat_residual(g, structure, shapes, x, args)
        residual = Watched(f, start, target, budget)
        solve = getattr(scipy.optimize, self.function)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            # SciPy reports a breakdown as a ValueError or an arithmetic error.
            with contextlib.suppress(Watched.Stop, ValueError, ArithmeticError):
                solve(residual, start, f_tol=0, maxiter=budget, **dict(self.options))
        return _unflatten(structure, shapes, residual.last), residual.count


def _unflatten(structure: Any, shapes: tuple[tuple[int, ...], ...], flat: Any) -> Any:
    ends = itertools.accumulate(map(math.prod, shapes), initial=0)
    pieces = (flat[start:end] for start, end in itertools.pairwise(ends))
    leaves = [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]
    return structure.unflatten(leaves)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _flat_residual(g: Map, structure: Any, shapes: Any, flat: Any, args: Any) -> Any:
    return ravel_pytree(g(_unflatten(structure, shapes, flat), *args))[0] - flat
