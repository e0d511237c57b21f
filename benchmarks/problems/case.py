"""A problem in one precision, with the target that every solver is held to."""

import dataclasses
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxaap.problems import Problem

REDUCTION = {"float32": 1e-4, "float64": 1e-9}
BUDGET = 2000

# Rounding differs between a solver's program and the check's, and some peers return
# the iterate after the one that they tested. Every solver is asked for the target.
CHECK_SLACK = 1.5


@dataclasses.dataclass(frozen=True)
class Case:
    """Bring norm(g(x, *args) - x) down to `target` within `budget` evaluations."""

    dtype: str
    g: Callable[..., Any]
    x0: Any
    args: tuple[Any, ...]
    target: Any
    budget: int

    is_single = True

    @classmethod
    def of(
        cls,
        problem: Problem,
        dtype: str = "float32",
        budget: int = BUDGET,
        reduction: float | None = None,
        target: Any = None,
    ) -> Self:
        """Round to `dtype`. The default target is a fraction of the first residual."""

        def cast(leaf: Any) -> jax.Array:
            leaf = np.asarray(leaf)
            return jnp.asarray(leaf, dtype if leaf.dtype.kind == "f" else None)

        with jax.enable_x64(dtype == "float64"):
            x0, args = jax.tree.map(cast, (problem.x0, problem.args))
        case = cls(dtype, problem.g, x0, args, None, budget)
        if target is None:
            target = (reduction or REDUCTION[dtype]) * case.residual_norm(x0)
        return dataclasses.replace(case, target=np.asarray(target, dtype))

    def precision(self) -> AbstractContextManager:
        """Set JAX's default precision to the case's, which JAXopt needs."""
        return jax.enable_x64(self.dtype == "float64")

    def lift(self, solve: Callable[..., Any]) -> Callable[..., Any]:
        """Extend solve(x0, args, target) from one solve to the whole case."""
        return solve

    def image(self, x: Any, args: Any) -> Any:
        return self.g(x, *args)

    def residual_norm(self, x: Any) -> np.ndarray:
        """Evaluate g afresh, and take each solve's norm in NumPy's float64."""
        with self.precision():
            image = self.image(x, self.args)
        squares = 0.0
        with np.errstate(all="ignore"):
            for before, after in zip(*map(jax.tree.leaves, (x, image)), strict=True):
                residual = np.asarray(after, float) - np.asarray(before, float)
                axes = tuple(range(0 if self.is_single else 1, residual.ndim))
                squares = squares + np.sum(residual**2, axes)
        return np.sqrt(squares)

    def is_solved_by(self, x: Any) -> bool:
        return bool(np.all(self.residual_norm(x) <= CHECK_SLACK * self.target))

    @property
    def unknowns(self) -> int:
        """The size of one solve."""
        return sum(leaf.size for leaf in jax.tree.leaves(self.x0)) // self.target.size


class Batch(Case):
    """Solves under vmap: `x0`, `target` and the last argument have a leading axis."""

    is_single = False

    def lift(self, solve: Callable[..., Any]) -> Callable[..., Any]:
        return jax.vmap(solve, (0, (None,) * (len(self.args) - 1) + (0,), 0))

    def image(self, x: Any, args: Any) -> Any:
        return self.lift(lambda x, args, _: self.g(x, *args))(x, args, None)


class TimeSteps(Case):
    """Solves of g(x, previous, forcing) in a scan, each from the previous answer.

    The only argument is the forcing of every step, and the answer is the whole path.
    """

    is_single = False

    def lift(self, solve: Callable[..., Any]) -> Callable[..., Any]:
        def march(x0: Any, args: Any, target: Any) -> Any:
            def step(previous: Any, forcing: Any) -> Any:
                answer = solve(previous, (previous, forcing), target)
                return answer[0], answer

            return jax.lax.scan(step, x0, *args)[1]

        return march

    def image(self, x: Any, args: Any) -> Any:
        path = jnp.broadcast_to(x, (len(args[0]), *self.x0.shape))
        return jax.vmap(self.g)(path, jnp.vstack([self.x0, path[:-1]]), *args)
