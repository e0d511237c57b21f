"""Tracing a function once, with the values that it closes over made explicit."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import JaxprEqn

from jaxaap._jax.rewriting import all_equations


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_jit_disabled() -> bool:
    return jax.config.jax_disable_jit  # type: ignore[attr-defined]


def hoist_closure(function: Callable[[Any], Any], example: Any) -> tuple[Any, list]:
    """Trace `function` once; return `pure, constants` with pure(constants, x) equal.

    Unlike `jax.closure_convert`, this also hoists integer and batched tracers.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    structure = jax.tree.structure(shapes)
    # A jaxpr may hold the values of its constants, which would keep tracers alive.
    inputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
    jaxpr = closed.jaxpr.replace(constvars=[], invars=inputs)

    def pure(constants: list, x: Any) -> Any:
        outputs = jax.core.eval_jaxpr(jaxpr, [], *constants, *jax.tree.leaves(x))
        return jax.tree.unflatten(structure, outputs)

    return pure, list(closed.consts)


def equations(function: Callable[[Any], Any], example: Any) -> Iterator[JaxprEqn]:
    """Yield the operations that `function` is made of, at any depth."""
    return all_equations(jax.make_jaxpr(function)(example).jaxpr)


def detached(function: Callable[[], Any]) -> Any:
    """Call `function` with no tangent going in, not even through its closure."""
    if is_jit_disabled():  # Tracing would hide the numbers from the user.
        return jax.lax.stop_gradient(function())
    pure, constants = hoist_closure(lambda _: function(), None)
    return pure([c if is_ref(c) else jax.lax.stop_gradient(c) for c in constants], None)


def is_ref(value: Any) -> bool:
    return isinstance(jax.typeof(value), jax.ref.AbstractRef)


def repeat(
    step: Callable[[Any, None], Any], carry: Any, length: int, unroll: bool = False
) -> Any:
    """`lax.scan` with no inputs. Unlike it, this can make no steps without `jit`."""
    with jax.disable_jit(is_jit_disabled() and length > 0):
        return jax.lax.scan(step, carry, length=length, unroll=unroll)
