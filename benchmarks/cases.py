"""A problem in one precision, with the target that every solver is held to."""

import dataclasses
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxaap.problems import Problem

REDUCTION = {"float32": 1e-4, "float64": 1e-9}

# Rounding differs between a solver's program and the check's, and some peers return
# the iterate after the one that they tested. Every solver is asked for the target.
CHECK_SLACK = 1.5


@dataclasses.dataclass(frozen=True)
class Case:
    """Bring norm(g(x, *args) - x) down to `target` within `budget` evaluations.

    In a batched case `x0`, `target` and the last argument have a leading axis, and
    each member is a solve of its own.
    """

    name: str
    dtype: str
    g: Callable[..., Any]
    x0: Any
    args: tuple[Any, ...]
    target: Any
    budget: int
    batched: bool = False

    def precision(self) -> AbstractContextManager:
        """Set JAX's default precision to the case's, which JAXopt needs."""
        return jax.enable_x64(self.dtype == "float64")

    def over_members(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Map function(x, args, *rest) over the batch, if there is one."""
        if not self.batched:
            return function
        axes = (None,) * (len(self.args) - 1) + (0,)
        return lambda x, args, *rest: jax.vmap(function, (0, axes) + (0,) * len(rest))(
            x, args, *rest
        )

    def residual_norm(self, x: Any) -> np.ndarray:
        """Evaluate g at x afresh, and take the residual's norm in NumPy's float64."""
        with self.precision():
            image = self.over_members(lambda x, args: self.g(x, *args))(x, self.args)
        squares = 0.0
        with np.errstate(all="ignore"):
            for before, after in zip(*map(jax.tree.leaves, (x, image)), strict=True):
                residual = np.asarray(after, float) - np.asarray(before, float)
                axes = tuple(range(self.batched, residual.ndim))
                squares = squares + np.sum(residual**2, axes)
        return np.sqrt(squares)

    def is_solved_by(self, x: Any) -> bool:
        return bool(np.all(self.residual_norm(x) <= CHECK_SLACK * self.target))

    @property
    def unknowns(self) -> int:
        """The size of one solve."""
        return sum(leaf.size for leaf in jax.tree.leaves(self.x0)) // self.target.size

    @property
    def state_bytes(self) -> int:
        return sum(leaf.nbytes for leaf in jax.tree.leaves(self.x0))


def make_case(
    name: str,
    problem: Problem,
    dtype: str,
    budget: int,
    reduction: float | None = None,
    batched: bool = False,
) -> Case:
    """Round the problem to `dtype`, and set its target from its first residual."""

    def cast(leaf: Any) -> jax.Array:
        leaf = np.asarray(leaf)
        return jnp.asarray(leaf, dtype if leaf.dtype.kind == "f" else None)

    with jax.enable_x64(dtype == "float64"):
        x0, args = jax.tree.map(cast, (problem.x0, problem.args))
    case = Case(name, dtype, problem.g, x0, args, None, budget, batched)
    target = (reduction or REDUCTION[dtype]) * case.residual_norm(x0)
    return dataclasses.replace(case, target=target.astype(dtype))
