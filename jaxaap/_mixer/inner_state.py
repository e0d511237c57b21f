"""What `accelerate` knows of an optax state, beside its momentum."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

_LINE_SEARCHES = (
    optax.ScaleByBacktrackingLinesearchState,
    optax.ScaleByZoomLinesearchState,
)
# These are mixed whole, are made afresh at each point, or only watch.
_UNDERSTOOD = (
    optax.TraceState,
    optax.EmaState,
    *_LINE_SEARCHES,
    optax.MonitorState,
    optax.SnapshotState,
)
_WRAPPERS = {
    optax.ApplyIfFiniteState: "inner_state",
    optax.ConditionallyMaskState: "inner_state",
    optax.ConditionallyTransformState: "inner_state",
    optax.InjectHyperparamsState: "inner_state",
    optax.InjectStatefulHyperparamsState: "inner_state",
    optax.MaskedState: "inner_state",
    optax.PartitionState: "inner_states",
}


def other_memory(state: optax.OptState) -> Iterator[str]:
    """Name the parts of `state` that may make each update another map."""
    for node in jax.tree.leaves(state, lambda node: hasattr(node, "_fields")):
        if type(node) in _WRAPPERS:
            yield from other_memory(getattr(node, _WRAPPERS[type(node)]))
        elif not isinstance(node, _UNDERSTOOD) and not _only_counts(node):
            yield type(node).__name__ if hasattr(node, "_fields") else "arrays"


def _only_counts(node: Any) -> bool:
    is_whole = lambda dtype: dtype == jnp.bool_ or jnp.issubdtype(dtype, jnp.integer)
    leaves = jax.tree.leaves(node)
    return all(jnp.ndim(u) == 0 and is_whole(jnp.result_type(u)) for u in leaves)


def has_line_search(state: optax.OptState) -> bool:
    return any(map(_is_line_search, jax.tree.leaves(state, _is_line_search)))


def forget_value(state: optax.OptState, condition: Array) -> optax.OptState:
    """If `condition` holds, make `optax.value_and_grad_from_state` evaluate afresh."""

    def forget(node: Any) -> Any:
        if not _is_line_search(node):
            return node
        return node._replace(value=jnp.where(condition, jnp.inf, node.value))

    return jax.tree.map(forget, state, is_leaf=_is_line_search)


def _is_line_search(node: Any) -> bool:
    return isinstance(node, _LINE_SEARCHES)
