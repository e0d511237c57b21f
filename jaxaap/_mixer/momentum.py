"""The momentum in an optax state, which is as much a part of the point as params.

Mixed parameters beside an unmixed momentum diverge. Only averages of gradients are
listed, for which any value is valid; a mixed second moment could be negative.
"""

from typing import Any

import jax
import optax

# This table shapes stored states, so a new row would make old checkpoints unreadable.
_FIELDS = {
    optax.TraceState: "trace",
    optax.EmaState: "ema",
    optax.ScaleByAdamState: "mu",
    optax.ScaleByAmsgradState: "mu",
    optax.ScaleByBeliefState: "mu",
    optax.ScaleByLionState: "mu",
    optax.ScaleByNovogradState: "mu",
}


def momenta(state: optax.OptState) -> list:
    nodes = jax.tree.leaves(state, _has_momentum)
    return [getattr(node, _FIELDS[type(node)]) for node in filter(_has_momentum, nodes)]


def with_momenta(state: optax.OptState, values: list) -> optax.OptState:
    supply = iter(values)

    def replace(node: Any) -> Any:
        if not _has_momentum(node):
            return node
        name = _FIELDS[type(node)]
        cast = optax.tree.cast_like(next(supply), getattr(node, name))
        return node._replace(**{name: cast})

    return jax.tree.map(replace, state, is_leaf=_has_momentum)


def _has_momentum(node: Any) -> bool:
    return type(node) in _FIELDS
