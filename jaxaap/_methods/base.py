"""What the drivers ask of a method."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxaap._aap.sweep import Point
from jaxaap._checks import check_at_least, check_scalar, check_size
from jaxaap._linalg.vectors import Vector

Damping = ArrayLike | Callable[[Array], ArrayLike]
Class = TypeVar("Class", bound=type)


class Budget(NamedTuple):
    """The evaluations that a solve has made, and the most that it may."""

    spent: Array
    total: Array


@dataclasses.dataclass(frozen=True)
class Context:
    """What a step may know beside its sweep."""

    index: Array
    """The number of steps before this one."""
    eps: Array | float
    """The relative error of the sweep: as a rule, the rounding unit of the state."""
    previous: Point
    """The end of the sweep before this one; zero at the first step."""
    jacobian_at: Callable[[Vector], Callable[[Vector], Vector]] | None
    """Linearises the residual at a point, unless the caller owns the loop."""
    raises_objective: Callable[[Vector, Point], Array] | None = None
    """Whether a proposed point is worse than an evaluated one, by the objective."""
    roundoff: float = 0.0
    """The rounding unit of the state."""
    best_point: Vector | None = None
    """That of the least residual so far, in a solve."""
    first: Point | None = None
    """The evaluation that the method began with, if a solve has it."""
    tolerance: Array | float = 0.0
    """The residual norm that would end the solve."""
    stride: Array | int = 1
    """The evaluations since `previous`, for a method that reviews itself."""
    budget: Budget | None = None


class Method(ABC):
    """The type of all methods, for annotations and `isinstance`.

    A method is a frozen dataclass and a pytree. Its sizes are static and its damping
    is a leaf, so a new damping does not recompile and `vmap` can sweep it.
    """

    @property
    def _sweep_length(self) -> int:
        """The number of plain evaluations that each step is given."""
        return 1

    @property
    def _is_safeguarded(self) -> bool:
        return getattr(self, "safeguard", False)

    @property
    def _needs_jacobian(self) -> bool:
        return False

    @property
    def _reviews_itself(self) -> bool:
        """Whether `_review` takes the place of the safeguard and of the objective."""
        return False

    @property
    def _turns_per_step(self) -> int:
        """The calls of `_step` that the user sees as one step."""
        return 1

    def _stride(self, memory: Any, budget: Budget) -> Array | int:
        """The plain steps to make from the proposed point. Only the last is tested."""
        return 1

    def _review(self, memory: Any, point: Point, context: Context) -> tuple[Any, Any]:
        """Take note of a new evaluation; also return whether it is rejected."""
        raise NotImplementedError

    def _is_stuck(self, memory: Any) -> Array:
        """Whether `_review` has lost hope of another finite point."""
        return jnp.array(False)

    def _has_ended(self, memory: Any) -> Array:
        """Whether the method leaves the rest of the solve to another."""
        return jnp.array(False)

    def _evals_per_step(self, x: Vector) -> int:
        """The most evaluations of g and Jacobian actions in a step, its sweep's too."""
        return self._sweep_length

    def _init(self, x: Vector) -> Any:
        """Return the memory that the method starts with."""
        return ()

    def _forget(self, memory: Any, condition: Array) -> Any:
        """Empty the memory if `condition` holds: a point has been rejected."""
        return memory

    @abstractmethod
    def _step(
        self, memory: Any, sweep: Point, context: Context
    ) -> tuple[Vector, Any, Array]:
        """Return the next point, the new memory and the gain."""

    def __post_init__(self) -> None:
        if hasattr(self, "m"):
            check_size(self.m, "m")
        if hasattr(self, "damping") and not callable(self.damping):
            check_at_least(self.damping, "damping")


def damping_at(damping: Damping, sweep: Point, context: Context) -> ArrayLike:
    """Return this step's damping, in the dtype of the sweep."""
    value = damping(context.index) if callable(damping) else damping
    check_scalar(value, "damping")
    # A Python float stays one, so that a damping of one costs nothing.
    return value if type(value) is float else jnp.asarray(value, sweep.size.dtype)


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
