"""The equations f(x) = 0 on vectors, and their slopes with or without derivatives."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import primitives

from jaxaap._blocks.sweep import Map
from jaxaap._linalg import vectors
from jaxaap._linalg.coordinates import Coordinates
from jaxaap._linalg.joined_space import JoinedSpace
from jaxaap._linalg.space import PyTree
from jaxaap._linalg.vectors import Vector
from jaxaap._loop.stepper import Stepper
from jaxaap._tracing.batching import batch_max
from jaxaap._tracing.closures import equations

Tree = TypeVar("Tree")

# Up to this many unknowns, GMRES may span the whole space.
FEW_UNKNOWNS = 128
# The directions in which f is gauged. With fewer, the reciprocal of an estimated
# response has no mean square.
PROBES = 3


class Evaluation(NamedTuple):
    x: Vector
    f: Vector
    aux: Any


Slopes = Callable[[Vector], Vector]


@dataclass(frozen=True)
class System:
    """The f of a task, on vectors whose small leaves are joined."""

    f: Map
    example: Vector
    stepper: Stepper
    packed: Coordinates
    """From the task's vectors to these."""

    @classmethod
    def of(cls, f: Map, x: Vector, stepper: Stepper) -> "System":
        joined = JoinedSpace.around(x, "x0")
        packed = Coordinates(joined.to_vector, joined.to_tree)
        return cls(packed.of_map(f), packed.inward(x), stepper, packed)

    @property
    def eps(self) -> float:
        return self.stepper.space.eps

    @property
    def is_small(self) -> bool:
        return count_unknowns(self.example) <= FEW_UNKNOWNS

    def to_tree(self, x: Vector) -> PyTree:
        return self.stepper.space.to_tree(self.packed.outward(x))

    def evaluate(self, x: Vector) -> Evaluation:
        x = self._feasible(x)
        return Evaluation(x, *self.f(x))

    def is_worse(self, x: Vector, other: Vector, slack: float = 4) -> Array:
        """Whether the objective is higher at x, by more than `slack` roundings."""
        objective = self.stepper.objective
        if objective is None:
            return jnp.array(False)
        new, old = (objective(self.to_tree(self._feasible(u))) for u in (x, other))
        return ~(new - old <= slack * self.eps * jnp.abs(old))

    def slopes(self, at: Evaluation, sizes: Vector) -> Slopes:
        """Return the Jacobian's action, exact if f has a forward derivative."""
        if not self._is_differentiable:
            return self.secants(at, sizes, math.sqrt(self.eps))
        linear = jax.linearize(lambda x: self.f(x)[0], at.x)[1]
        return _tabulated(linear, at.x) if self._tabulates else linear

    def secants(self, at: Evaluation, sizes: Vector, share: Array | float) -> Slopes:
        """Return the slopes over steps of up to `share` of each unknown's size."""

        def apply(v: Vector) -> Vector:
            largest = largest_entry(over(v, sizes))
            wanted = vectors.add(at.x, v, share * vectors.reciprocal(largest))
            ahead, behind = self.evaluate(wanted), at
            if self.stepper.project is not None:
                # What a bound cuts off is stepped the other way.
                cut = vectors.subtract(wanted, ahead.x)
                behind = self.evaluate(vectors.subtract(at.x, cut))
            return vectors.scale(vectors.subtract(ahead.f, behind.f), largest / share)

        return apply

    @property
    def secant_cost(self) -> int:
        return 1 + (self.stepper.project is not None)

    @property
    def action_cost(self) -> int:
        if self._tabulates:
            return 0
        return 1 if self._is_differentiable else self.secant_cost

    @property
    def linearization_cost(self) -> int:
        columns = int(count_unknowns(self.example)) if self._tabulates else 0
        return self._is_differentiable + columns

    @property
    def _tabulates(self) -> bool:
        """Whether gauging f takes its whole Jacobian anyway."""
        return self._is_differentiable and count_unknowns(self.example) <= PROBES

    def _feasible(self, x: Vector) -> Vector:
        return self.packed.inward(self.stepper.feasible(self.packed.outward(x)))

    @cached_property
    def _is_differentiable(self) -> bool:
        linear = lambda x: jax.linearize(lambda x: self.f(x)[0], x)[1](x)
        try:
            used = {eqn.primitive for eqn in equations(linear, self.example)}
        except Exception:  # Each primitive has its own way of refusing.
            return False
        return primitives.custom_lin_p not in used


def _tabulated(linear: Slopes, like: Vector) -> Slopes:
    """Return `linear` from its columns, so that it compiles once for all its uses."""
    indices = np.arange(count_unknowns(like), dtype=np.int32)

    def column(index: Array) -> tuple[Vector, Vector]:
        axis = [
            jnp.zeros_like(u) + (at == index).astype(u.dtype)
            for u, at in zip(like, places(like), strict=True)
        ]
        return axis, linear(axis)

    axes, columns = lax.map(column, indices)

    def apply(v: Vector) -> Vector:
        terms = [
            vectors.scale(
                vectors.take(columns, i), vectors.dot(vectors.take(axes, i), v)
            )
            for i in range(len(indices))
        ]
        return reduce(vectors.add, terms)

    return apply


def places(like: Vector) -> Vector:
    """Number the unknowns."""
    numbered, offset = [], 0
    for leaf in like:
        numbered.append(
            offset + jnp.arange(leaf.size, dtype=np.int32).reshape(leaf.shape)
        )
        offset += leaf.size
    return numbered


def where_due(is_due: Array, make: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Call `make` where it is due. A batch skips it if no member needs it."""
    made = lambda: vectors.select(is_due, make(), otherwise)
    return lax.cond(batch_max(is_due), made, lambda: otherwise)


def count_unknowns(x: Vector) -> float:
    size = sum(leaf.size for leaf in x)
    return math.inf if jax.export.is_symbolic_dim(size) else size


def largest_entry(vector: Vector) -> Array:
    return jax.tree.reduce(jnp.maximum, [abs(u).max() for u in vector])


def times(a: Vector, b: Vector) -> Vector:
    return [u * v for u, v in zip(a, b, strict=True)]


def over(a: Vector, b: Vector) -> Vector:
    return [u / v for u, v in zip(a, b, strict=True)]
