"""Catching a Flax linen layer that makes its variables while g is being traced."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax


@contextmanager
def no_new_variables() -> Iterator[None]:
    """Raise if an enclosing `init` gains variables. They would be dead tracers."""
    linen = sys.modules.get("flax.linen")
    if linen is None:
        yield
        return
    before: dict[Any, int] = {}

    def watch(method: Callable, args: tuple, kwargs: dict, context: Any) -> Any:
        scope = context.module.scope
        if scope is not None and context.module.is_initializing():
            before.setdefault(scope.root, _count_tracers(scope.root))
        return method(*args, **kwargs)

    with linen.intercept_methods(watch):
        yield
    # The scope of an `init` that began inside g has ended, and is invalid.
    if any(not s.invalid and _count_tracers(s) > count for s, count in before.items()):
        raise ValueError(
            "A Flax linen layer made its variables inside g, where they cannot outlive "
            "the trace. Call it once before the solve, as in "
            "`if self.is_initializing(): g(x0)`."
        )


def _count_tracers(scope: Any) -> int:
    leaves = jax.tree.leaves(scope.variables())
    return sum(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
