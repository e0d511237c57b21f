"""One step of any method, with its safeguard: what all the drivers share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxaap._blocks.safeguard import Safeguard
from jaxaap._blocks.sweep import Point, measure, plain_iterations
from jaxaap._linalg import vectors
from jaxaap._linalg.space import PyTree, Space
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.base import Context, Method

# The map on vectors. Its second result is whatever the driver wants kept.
Map = Callable[[Vector], tuple[Vector, Any]]


class StepState(NamedTuple):
    index: Array
    memory: Any
    safeguard: Safeguard | None


@dataclass(frozen=True)
class Stepper:
    """A step is: evaluate the point, `review` it, `sweep` from it, and `advance`."""

    method: Method
    space: Space
    project: Callable[[PyTree], PyTree] | None = None

    def init(self, x: Vector) -> StepState:
        safeguard = Safeguard.start(x) if self.method._is_safeguarded else None
        return StepState(jnp.int32(0), self.method._init(x), safeguard)

    def review(self, state: StepState, point: Point) -> tuple[Point, StepState]:
        """Return the evaluation that the sweep starts from: `point`, unless rejected."""
        if state.safeguard is None:
            return point, state
        point, safeguard, rejected = state.safeguard.review(point)
        memory = self.method._forget(state.memory, rejected)
        return point, StepState(state.index, memory, safeguard)

    def sweep(self, g: Map, first: Point) -> tuple[Point, Any]:
        """Complete the sweep; return it, and the side outputs of the new evaluations."""
        x, gx, extras = plain_iterations(g, first.gx, self.method._sweep_length - 1)
        rest = jax.vmap(measure, (0, 0, None))(x, gx, first)
        return vectors.prepend(first, rest), extras

    def advance(
        self, state: StepState, sweep: Point, g: Map | None = None
    ) -> tuple[Vector, StepState, Array]:
        """Return the next point to evaluate, the new state and the gain."""
        image = None if g is None else lambda x: g(x)[0]
        context = Context(state.index, self.space.eps, image)
        x, memory, gain = self.method._step(state.memory, sweep, context)
        safeguard = state.safeguard and state.safeguard.after(sweep, gain >= 1)
        return self._feasible(x), StepState(state.index + 1, memory, safeguard), gain

    def _feasible(self, x: Vector) -> Vector:
        """Round x to the user's dtypes, and project it."""
        tree = self.space.to_tree(x)
        if self.project is not None:
            tree = self.space.conform(self.project(tree), "project(x)")
        return self.space.to_vector(tree)
