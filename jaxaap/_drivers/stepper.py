"""One step of any method, with its safeguard: what all the drivers share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxaap._blocks.safeguard import Safeguard
from jaxaap._blocks.sweep import Map, Point, sweep_from
from jaxaap._derivatives.linearization import linearize
from jaxaap._linalg import vectors
from jaxaap._linalg.space import PyTree, Space
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.base import Context, Method
from jaxaap._tracing import barriers

# A residual below this, in units of eps * norm(x), is rounding.
_SETTLED = 2


class StepState(NamedTuple):
    num_steps: Array
    memory: Any
    previous: Point
    """The last finite end of a sweep. Before the first step it is zero."""
    was_rejected: Array
    safeguard: Safeguard | None


@dataclass(frozen=True)
class Stepper:
    """A step is: evaluate the point, `review` it, `sweep` from it, and `advance`."""

    method: Method
    space: Space
    project: Callable[[PyTree], PyTree] | None = None
    is_unrolled: bool = False
    """Whether derivatives may be taken through the steps."""

    def init(self, x: Vector) -> StepState:
        dtype, is_safeguarded = self.space.dtype, self.method._is_safeguarded
        zero = jnp.zeros((), dtype)
        return StepState(
            num_steps=jnp.int32(0),
            memory=self.method._init(x),
            previous=jax.tree.map(jnp.zeros_like, Point(x, x, zero, zero)),
            was_rejected=jnp.array(False),
            safeguard=Safeguard.start(dtype) if is_safeguarded else None,
        )

    def review(self, state: StepState, point: Point) -> tuple[Point, StepState]:
        """Return the evaluation to sweep from: `point`, unless it is rejected."""
        if state.safeguard is None:
            return point, state
        has_fallback = state.num_steps > state.safeguard.num_stuck
        rejected = has_fallback & state.safeguard.rejects(point)
        memory = self.method._forget(state.memory, rejected)
        state = state._replace(memory=memory, was_rejected=rejected)
        return vectors.select(rejected, state.previous, point), state

    def sweep(self, g: Map, first: Point) -> tuple[Point, Any]:
        """Complete the sweep; return it, and the new evaluations' side outputs."""
        return sweep_from(g, first, self.method._sweep_length)

    def advance(
        self, state: StepState, sweep: Point, g: Map | None = None
    ) -> tuple[Vector, StepState, Array]:
        """Return the next point to evaluate, the new state and the gain."""
        jacobian = None if g is None else partial(_residual_jacobian, g)
        context = Context(state.num_steps, self._eps(sweep), state.previous, jacobian)
        x, memory, gain = self.method._step(state.memory, sweep, context)

        last = barriers.after((x, memory), vectors.take(sweep, -1))
        is_new = jnp.isfinite(last.residual_norm)
        if self.method._sweep_length == 1:
            is_new &= ~state.was_rejected
        safeguard = state.safeguard
        if safeguard is not None:
            safeguard, is_plain = safeguard.after(sweep, is_new)
            x = vectors.select(is_plain, last.gx, x)
        state = state._replace(
            num_steps=state.num_steps + 1,
            memory=memory,
            previous=vectors.select(is_new, last, state.previous),
            safeguard=safeguard,
        )
        return self._feasible(x), state, gain

    def _eps(self, sweep: Point) -> Array | float:
        """Return the relative error that the method is to assume in the sweep.

        A mix that fits rounding hardly moves x, but its random weights make a
        derivative explode. So a settled sweep counts as all error, and makes no pairs.
        """
        eps = self.space.eps
        # A method that has the Jacobian fits no differences of g.
        if not self.is_unrolled or self.method._needs_jacobian:
            return eps
        is_settled = sweep.residual_norm[-1] < _SETTLED * eps * sweep.size[-1]
        return jnp.where(is_settled, 1, eps).astype(self.space.dtype)

    def _feasible(self, x: Vector) -> Vector:
        """Round x to the user's dtypes, and project it."""
        tree = self.space.to_tree(x)
        if self.project is not None:
            tree = self.space.conform(self.project(tree), "project(x)")
        return self.space.to_vector(tree)


def _residual_jacobian(g: Map, x: Vector) -> Callable[[Vector], Vector]:
    linear_g = linearize(lambda x: g(x)[0], x)
    return lambda v: vectors.subtract(linear_g(v), v)
