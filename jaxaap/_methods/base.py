"""Methods as users hold them: settings that are pytrees."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxaap._checks import check_at_least, check_size
from jaxaap._linalg.vectors import Vector
from jaxaap._methods.stepper import Domain, Stepper

Damping = ArrayLike | Callable[[Array], ArrayLike]
Class = TypeVar("Class", bound=type)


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
