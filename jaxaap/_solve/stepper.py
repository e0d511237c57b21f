"""One step of any method, with its safeguard: what all the drivers share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxaap._aap.sweep import Map, Point, sweep_from
from jaxaap._jax import barriers
from jaxaap._jax.linearization import linearize
from jaxaap._linalg import vectors
from jaxaap._linalg.space import PyTree, Space
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.base import Context, Method
from jaxaap._methods.safeguard import Safeguard

# A residual below this, in units of eps * norm(x), is rounding.
_SETTLED = 2
# The rounding in an objective, in units of eps times its value.
_OBJECTIVE_ROUNDING = 4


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
    objective: Callable[[PyTree], Array] | None = None

    def init(self, x: Vector, error: Vector | None = None) -> StepState:
        dtype, is_safeguarded = self.space.dtype, self.method._is_safeguarded
        zero = jnp.zeros((), dtype)
        return StepState(
            num_steps=jnp.int32(0),
            memory=self.method._init(x),
            previous=jax.tree.map(jnp.zeros_like, Point(x, x, zero, zero, error)),
            was_rejected=jnp.array(False),
            safeguard=Safeguard.start(dtype) if is_safeguarded else None,
        )

    def review(
        self, state: StepState, point: Point, **outlook: Any
    ) -> tuple[Point, StepState]:
        """Return the evaluation to sweep from: `point`, unless it is rejected.

        A solve adds the fields of `Context` that only it knows.
        """
        if self.method._reviews_itself:
            eps, roundoff = self._eps(point), self.space.eps
            context = Context(
                state.num_steps, eps, state.previous, None, None, roundoff, **outlook
            )
            memory, rejected = self.method._review(state.memory, point, context)
            if rejected is False:
                return point, state._replace(memory=memory)
        elif state.safeguard is not None:
            has_fallback = state.num_steps > state.safeguard.num_stuck
            rejected = has_fallback & state.safeguard.rejects(point)
            memory = self.method._forget(state.memory, rejected)
        else:
            return point, state
        state = state._replace(memory=memory, was_rejected=rejected)
        return vectors.select(
            rejected, barriers.after(memory, state.previous), point
        ), state

    def is_lost(self, state: StepState, point: Point) -> Array:
        """Whether there is no finite point left to try, after the review of `point`."""
        if self.method._reviews_itself:
            return self.method._is_stuck(state.memory)
        is_lost = ~jnp.isfinite(point.residual_norm)
        if state.safeguard is None:
            return is_lost
        return is_lost | (state.safeguard.num_stuck > 1)

    def sweep(self, g: Map, first: Point) -> tuple[Point, Any]:
        """Complete the sweep; return it, and the new evaluations' side outputs."""
        return sweep_from(g, first, self.method._sweep_length)

    def advance(
        self,
        state: StepState,
        sweep: Point,
        g: Map | None = None,
        **outlook: Any,
    ) -> tuple[Vector, StepState, Array]:
        """Return the next point to evaluate, the new state and the gain."""
        last = vectors.take(sweep, -1)
        context = Context(
            state.num_steps,
            self._eps(last),
            state.previous,
            g and partial(_residual_jacobian, g),
            self.objective and self._raises_objective,
            self.space.eps,
            **outlook,
        )
        x, memory, gain = self.method._step(state.memory, sweep, context)
        if self.method._reviews_itself:
            state = StepState(
                state.num_steps + 1, memory, last, state.was_rejected, None
            )
            return self.feasible(x), state, gain
        if self.objective is not None:
            x = vectors.select(self._raises_objective(x, last), last.gx, x)

        last = barriers.after((x, memory), last)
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
        return self.feasible(x), state, gain

    def _eps(self, last: Point) -> Array | float:
        """Return the relative error that the method is to assume, up to `last`.

        A mix that fits rounding hardly moves x, but its random weights make a
        derivative explode. So a settled sweep counts as all error, and makes no pairs.
        """
        eps = self.space.eps
        # A method that has the Jacobian fits no differences of g.
        if not self.is_unrolled or self.method._needs_jacobian:
            return eps
        is_settled = last.residual_norm < _SETTLED * eps * last.size
        return jnp.where(is_settled, 1, eps).astype(self.space.dtype)

    def _raises_objective(self, x: Vector, point: Point) -> Array:
        """Whether x is worse than `point` by more than rounding, or has no value."""
        assert self.objective is not None
        pair = lax.stop_gradient((self.feasible(x), point.x))
        new, old = (self.objective(self.space.to_tree(u)) for u in pair)
        rounding = _OBJECTIVE_ROUNDING * self.space.eps * jnp.abs(old)
        return ~(lax.stop_gradient(new - old - rounding) <= 0)

    @property
    def rounds_or_projects(self) -> bool:
        is_coarse = self.space.eps != jnp.finfo(self.space.dtype).eps
        return self.project is not None or is_coarse

    def feasible(self, x: Vector) -> Vector:
        """Round x to the user's dtypes, and project it."""
        if not self.rounds_or_projects:
            return x
        tree = self.space.to_tree(x)
        if self.project is not None:
            tree = self.space.conform(self.project(tree), "project(x)")
        return self.space.to_vector(tree)


def _residual_jacobian(g: Map, x: Vector) -> Callable[[Vector], Vector]:
    linear_g = linearize(lambda x: g(x)[0], x)
    return lambda v: vectors.subtract(linear_g(v), v)
