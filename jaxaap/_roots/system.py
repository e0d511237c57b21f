"""The equations f(x) = 0 on vectors, and their slopes with or without derivatives."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import primitives

from jaxaap._aap import Map
from jaxaap._jax.jaxprs import equations, is_jit_disabled
from jaxaap._jax.rewrites import with_sound_extrema
from jaxaap._linalg import vectors
from jaxaap._linalg.reductions import largest_entry
from jaxaap._linalg.rounding import MAP_ROUNDING
from jaxaap._linalg.space import Coordinates, PyTree, joining
from jaxaap._linalg.vectors import Operator, Vector
from jaxaap._methods.base import Domain


class Evaluation(NamedTuple):
    x: Vector
    f: Vector
    aux: Any


@dataclass(frozen=True)
class System:
    """The f of a task, on vectors whose small leaves are joined."""

    f: Map
    example: Vector
    domain: Domain
    packed: Coordinates
    """From the task's vectors to these."""

    @classmethod
    def of(cls, f: Map, x: Vector, domain: Domain) -> "System":
        packed = joining(x)
        return cls(packed.of_map(f), packed.inward(x), domain, packed)

    @property
    def eps(self) -> float:
        return self.domain.space.eps

    def to_tree(self, x: Vector) -> PyTree:
        return self.domain.space.to_tree(self.packed.outward(x))

    def evaluate(self, x: Vector) -> Evaluation:
        x = self._feasible(x)
        f, aux = self.f(x)
        # Underflow is recognised by f = 0. A CPU flushes subnormals, a GPU does not.
        tiny = jnp.finfo(x[0].dtype).tiny
        return Evaluation(x, [jnp.where(abs(u) < tiny, 0, u) for u in f], aux)

    def is_worse(self, x: Vector, other: Vector, slack: float = MAP_ROUNDING) -> Array:
        """Whether the objective is higher at x, by more than `slack` roundings."""
        objective = self.domain.objective
        if objective is None:
            return jnp.array(False)
        new, old = (objective(self.to_tree(self._feasible(u))) for u in (x, other))
        return ~(new - old <= slack * self.eps * jnp.abs(old))

    def slopes(self, at: Evaluation, sizes: Vector) -> Operator:
        """Return the Jacobian's action, exact if f has a forward derivative."""
        if not self.is_differentiable:
            return self.differences(at, sizes, math.sqrt(self.eps))
        f = lambda x: self.f(x)[0]
        f = f if is_jit_disabled() else with_sound_extrema(f, at.x)
        return jax.linearize(f, at.x)[1]

    def differences(self, at: Evaluation, sizes: Vector, fraction: float) -> Operator:
        """Return the slopes over steps of up to `fraction` of each unknown's size."""

        def apply(v: Vector) -> Vector:
            largest = largest_entry(vectors.over(v, sizes))
            wanted = vectors.add(at.x, v, fraction * vectors.reciprocal(largest))
            ahead, behind = self.evaluate(wanted), at
            if self.action_cost > 1:
                # What a bound cuts off is stepped the other way.
                cut = vectors.subtract(wanted, ahead.x)
                behind = self.evaluate(vectors.subtract(at.x, cut))
            return vectors.scale(
                vectors.subtract(ahead.f, behind.f), largest / fraction
            )

        return apply

    @property
    def action_cost(self) -> int:
        return 1 + (not self.is_differentiable and self.domain.project is not None)

    def cost_of(self, num_actions: Any) -> Any:
        """Return the evaluations for linearising f and applying the result."""
        return int(self.is_differentiable) + self.action_cost * num_actions

    def _feasible(self, x: Vector) -> Vector:
        if not self.domain.rounds_or_projects:
            return x
        return self.packed.inward(self.domain.feasible(self.packed.outward(x)))

    @cached_property
    def is_differentiable(self) -> bool:
        linear = lambda x: jax.linearize(lambda x: self.f(x)[0], x)[1](x)
        try:
            used = {eqn.primitive for eqn in equations(linear, self.example)}
        except Exception:  # Each primitive has its own way of refusing.
            return False
        return primitives.custom_lin_p not in used
