"""Speaking to the compiler: barriers, the platforms' differences, and export."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, export, lax

from jaxaap._jax.meshes import typed_mesh

Tree = TypeVar("Tree")

Class = TypeVar("Class", bound=type)


def opaque(tree: Any) -> Any:
    """Hide a constant from XLA, which would take seconds to fold a large one's norm."""
    return lax.optimization_barrier(tree)


def stored(tree: Tree) -> Tree:
    """Return `tree`, computed once. XLA would compute it anew for each reader."""
    return lax.optimization_barrier(tree)


def where(condition: Any, a: Any, b: Any) -> Array:
    """`jnp.where`. On scalars of one dtype it saves a call, which is slow to trace."""
    arrays = [u for u in (a, b) if not isinstance(u, int | float)]
    types = {(u.dtype, u.shape) for u in arrays}
    if len(types) == 1 and isinstance(condition, Array) and condition.dtype == bool:
        [(dtype, shape)] = types
        if not (shape or condition.shape or typed_mesh((condition, arrays))):
            cast = lambda u: np.asarray(u, dtype) if isinstance(u, int | float) else u
            return lax.select(condition, cast(a), cast(b))
    return jnp.where(condition, a, b)


def expects_cpu() -> bool:
    """Whether programs run on a CPU by default. It may decide speed, but no answer.

    A program is traced before JAX knows which platform it will be lowered for.
    """
    settings: Any = jax.config
    device = settings.jax_default_device or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


def may_skip(is_due: Array) -> Array:
    """Return `is_due` on a CPU, and elsewhere a constant True, which XLA folds.

    On a GPU a branch, like each trip of a loop of unknown length, waits for the host.
    That costs more than a little needless work.
    """
    return is_due | lax.platform_dependent(
        cpu=lambda: np.False_, default=lambda: np.True_
    )


def unless_emulated(usual: Callable, on_tpu: Callable, *arrays: Array) -> Any:
    """Apply `usual`, except to float64 on a TPU.

    That is emulated by two float32 numbers. It has their range, and neither bits to
    cast nor an LU factorisation.
    """
    if arrays[0].dtype != np.float64:
        return usual(*arrays)
    return lax.platform_dependent(*arrays, tpu=on_tpu, default=usual)


def by_bits(function: Callable[..., Array], *arrays: Array) -> Array:
    """Apply a function that reads the bits of floats, if need be to their float32."""

    def rounded(*arrays: Array) -> Array:
        return function(*(u.astype(np.float32) for u in arrays)).astype(np.float64)

    return unless_emulated(function, rounded, *arrays)


def exportable(cls: Class) -> Class:
    """Register a named tuple, or a dataclass pytree that has no static field.

    Saved programs hold the class's name and its fields by position, so neither changes.
    """
    name = f"jaxaap.{cls.__name__}"
    if issubclass(cls, tuple):
        export.register_namedtuple_serialization(cls, serialized_name=name)
    else:
        export.register_pytree_node_serialization(
            cls,
            serialized_name=name,
            serialize_auxdata=lambda _: b"",
            deserialize_auxdata=lambda _: (),
            from_children=lambda _, children: cls(*children),
        )
    return cls
