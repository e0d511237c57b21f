"""Methods: the settings that users hold, and the protocol that drivers run."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxaap._aap import Map, Point
from jaxaap._checks import check_at_least, check_size
from jaxaap._linalg.rounding import LAST_DIGIT, MAP_ROUNDING
from jaxaap._linalg.space import PyTree, Space
from jaxaap._linalg.vectors import Vector

Damping = ArrayLike | Callable[[Array], ArrayLike]
Class = TypeVar("Class", bound=type)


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
        rounding = MAP_ROUNDING * self.space.eps * jnp.abs(old)
        return ~(lax.stop_gradient(new - old - rounding) <= 0)

    def relative_error(self, last: Point) -> Array | float:
        """Return the relative error that a mix is to assume in a sweep up to `last`.

        A mix that fits rounding hardly moves x, but its random weights make a
        derivative explode. So such a sweep counts as all error, and makes no pairs.
        """
        eps = self.space.eps
        if not self.is_unrolled:
            return eps
        is_rounding = last.residual_norm < LAST_DIGIT * eps * last.size
        return jnp.where(is_rounding, 1, eps).astype(self.space.dtype)


class LoopInfo(NamedTuple):
    """What a solve tells a method before a sweep."""

    number: Array
    """The number of earlier sweeps. A batch shares it."""
    start: Vector
    is_running: Array
    budget: Array
    """The evaluations that are left."""
    aux: Any
    """A value shaped like the aux of g."""
    ends_at: Callable[[Point, Any], Array]
    """Whether a point with its aux should end the solve, and so ends the sweep."""


class SweepResult(NamedTuple):
    """The result of a sweep in a solve."""

    point: Point
    """The evaluation to test."""
    aux: Any
    num_evals: Array
    is_at_budget: Array
    """Whether the budget covers no further sweep."""
    is_non_finite: Array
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

    def sweep(self, state: Any, g: Map, x: Vector, loop: LoopInfo) -> SweepResult:
        """Evaluate g at x and at the plain iterates after it."""

    def mix(
        self, swept: SweepResult, g: Map, loop: LoopInfo, metric: Metric
    ) -> tuple[Vector, Any]:
        """Return the point that the next sweep starts from, and the state."""

    def step(
        self, state: Any, g: Map, x: Vector, measure: Callable[[Vector, Vector], Point]
    ) -> tuple[Vector, Any, Step]:
        """Make `evals_per_step` evaluations with no test, so that JAX can scan them."""

    def update(self, state: Any, point: Point) -> tuple[Vector, Any]:
        """Take one evaluation from the caller, and return where to evaluate next."""


class Method(ABC):
    """The type of all methods, for annotations and `isinstance`.

    A method is a frozen dataclass and a pytree. Its sizes are static and its damping
    is a leaf, so a new damping does not recompile and `vmap` can sweep it.
    """

    @abstractmethod
    def _stepper(self, domain: Domain, x: Vector) -> Stepper:
        """Return the method as it runs on points like x."""

    @property
    def _needs_jacobian(self) -> bool:
        return False

    def __post_init__(self) -> None:
        if hasattr(self, "m"):
            check_size(self.m, "m")
        if hasattr(self, "damping") and not callable(self.damping):
            check_at_least(self.damping, "damping")


def traced(default: Any) -> Any:
    """Declare a field that is a leaf: a new value does not recompile."""
    return dataclasses.field(default=default, metadata={"traced": True})


@dataclass_transform(frozen_default=True)
def settings(cls: Class) -> Class:
    """Make a frozen dataclass a pytree whose leaves are its `traced` fields."""
    dataclasses.dataclass(frozen=True)(cls)
    fields = dataclasses.fields(cls)
    names = [field.name for field in fields]
    traceable = {field.name for field in fields if field.metadata.get("traced")}

    def flatten(self: Any) -> tuple[list, tuple]:
        values = {name: getattr(self, name) for name in names}
        leaves = [n for n in names if n in traceable and not callable(values[n])]
        children = [(jax.tree_util.GetAttrKey(n), values.pop(n)) for n in leaves]
        return children, (tuple(leaves), tuple(values.items()))

    def unflatten(layout: tuple, children: Any) -> Any:
        # JAX rebuilds pytrees around placeholders, which must not be validated.
        self: Any = object.__new__(cls)
        self.__dict__.update(layout[1], **dict(zip(layout[0], children, strict=True)))
        return self

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls
