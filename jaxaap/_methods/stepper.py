"""The one protocol through which `solve`, `iterate` and the mixer run any method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxaap._aap.sweep import Map, Point
from jaxaap._linalg.space import PyTree, Space
from jaxaap._linalg.vectors import Vector

# A residual below this, in units of eps * norm(x), has no correct digit.
_ALL_ROUNDING = 2
# The rounding in an objective, in units of eps times its value.
_OBJECTIVE_ROUNDING = 4


@dataclass(frozen=True)
class Domain:
    """The points that a method may propose."""

    space: Space
    project: Callable[[PyTree], PyTree] | None = None
    objective: Callable[[PyTree], Array] | None = None
    is_unrolled: bool = False
    """Whether derivatives may be taken through the steps."""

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

    def raises_objective(self, x: Vector, point: Point) -> Array:
        """Whether x is worse than `point` by more than rounding, or has no value."""
        assert self.objective is not None
        pair = lax.stop_gradient((self.feasible(x), point.x))
        new, old = (self.objective(self.space.to_tree(u)) for u in pair)
        rounding = _OBJECTIVE_ROUNDING * self.space.eps * jnp.abs(old)
        return ~(lax.stop_gradient(new - old - rounding) <= 0)

    def relative_error(self, last: Point) -> Array | float:
        """Return the relative error that a mix is to assume in a sweep up to `last`.

        A mix that fits rounding hardly moves x, but its random weights make a
        derivative explode. So such a sweep counts as all error, and makes no pairs.
        """
        eps = self.space.eps
        if not self.is_unrolled:
            return eps
        is_rounding = last.residual_norm < _ALL_ROUNDING * eps * last.size
        return jnp.where(is_rounding, 1, eps).astype(self.space.dtype)


class Turn(NamedTuple):
    """What a solve tells a method before a sweep."""

    number: Array
    """That of the sweeps before. A batch shares it."""
    start: Vector
    is_running: Array
    budget: Array
    """The evaluations that are left."""
    aux: Any
    """A placeholder for that of g."""
    ends_at: Callable[[Point, Any], Array]
    """Whether a point with its aux should end the solve, and so ends the sweep."""


class Swept(NamedTuple):
    """The result of a sweep in a solve."""

    point: Point
    """The evaluation to test."""
    aux: Any
    num_evals: Array
    is_spent: Array
    """Whether the budget pays for no other sweep."""
    is_lost: Array
    """Whether there is no finite point left to try."""
    state: Any
    """For the mix that follows."""


class Metric(NamedTuple):
    """The norm that a mix is to minimise, with the norms of f and x in it."""

    weights: Vector | None
    residual_norm: Array
    size: Array

    @classmethod
    def euclidean(cls, point: Point) -> "Metric":
        return cls(None, point.residual_norm, point.size)


class Step(NamedTuple):
    """What `iterate` keeps of a step."""

    residual_norm: Array
    gain: Array
    extras: Any
    """The side outputs of g, stacked."""


class Stepper(Protocol):
    """A method on vectors. It neither stops a loop nor sees the user's pytree.

    Its state tells whether it `is_first`, and whether the last sweep `was_rejected`.
    """

    @property
    def evals_per_step(self) -> int: ...

    def init(self, x: Vector, error: Vector | None = None) -> Any:
        """Return the first state. Residuals are shaped as `error`, or else as x."""

    def sweep(self, state: Any, g: Map, x: Vector, turn: Turn) -> Swept:
        """Evaluate g at x and at the plain iterates after it."""

    def mix(
        self, swept: Swept, g: Map, turn: Turn, metric: Metric
    ) -> tuple[Vector, Any]:
        """Return the point that the next sweep starts from, and the state."""

    def step(
        self, state: Any, g: Map, x: Vector, measure: Callable[[Vector, Vector], Point]
    ) -> tuple[Vector, Any, Step]:
        """Make `evals_per_step` evaluations with no test, so that JAX can scan them."""

    def update(self, state: Any, point: Point) -> tuple[Vector, Any]:
        """Take one evaluation from the caller, and return where to evaluate next."""
