"""An optax transformation that accelerates another."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxaap._drivers.mixer import mixer_init, mixer_update
from jaxaap._drivers.momentum import momenta, with_momenta
from jaxaap._methods.base import Method


class AccelerateState(NamedTuple):
    """The inner optimizer's state and the mixer's. Checkpoints hold these names."""

    inner_state: optax.OptState
    mixer: Any


def accelerate(
    optimizer: optax.GradientTransformation, method: Method | None = None
) -> optax.GradientTransformationExtraArgs:
    """Accelerate `optimizer` by treating its step as the map g(x) = x + update(x).

    One update is one evaluation of g. If the optimizer has momentum, as Adam does, that
    is part of x and is mixed too. The methods assume that g is the same map each time,
    as on the full batch: with minibatch noise they do harm.

    Args:
        optimizer: A whole optimizer, whose updates are ready to be added to the
            parameters. Extra arguments of `update` are passed on to it.
        method: As in `mixer_init`.

    Returns:
        A transformation whose `update` needs `params`.

    Examples:
        >>> import optax
        >>> optimizer = jaxaap.accelerate(optax.sgd(0.1), jaxaap.AAP(m=1))
        >>> x, state = 0.0, optimizer.init(0.0)
        >>> for _ in range(2):
        ...     gradient = jax.grad(lambda x: (x - 3) ** 2)(x)
        ...     update, state = optimizer.update(gradient, state, x)
        ...     x = optax.apply_updates(x, update)
        >>> round(float(x), 4)
        3.0
    """
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            "optimizer must be an optax transformation such as optax.sgd(0.1), "
            f"not {optimizer!r}."
        )
    inner = optax.with_extra_args_support(optimizer)

    def init(params: optax.Params) -> AccelerateState:
        inner_state = inner.init(params)
        if not optax.tree.size(params):
            # A mask may leave nothing to mix, and `optax.tree.map_params` probes with
            # an empty tree. A leaf here tells it to pass over the mixer's state.
            return AccelerateState(inner_state, jnp.int32(0))
        point = (params, momenta(inner_state))
        return AccelerateState(inner_state, mixer_init(method, point))

    def update(
        updates: optax.Updates,
        state: AccelerateState,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, AccelerateState]:
        if params is None:
            raise ValueError(
                "accelerate needs the parameters: call update(grads, state, params)."
            )
        steps, inner_state = inner.update(
            updates, state.inner_state, params, **extra_args
        )
        if not optax.tree.size(params):
            return steps, AccelerateState(inner_state, state.mixer)
        point = (params, momenta(state.inner_state))
        image = (optax.apply_updates(params, steps), momenta(inner_state))
        (target, mixed), mixer = mixer_update(method, point, image, state.mixer)
        # The safeguard takes back the point, but not a NaN in the rest of the state.
        backed_off = _is_finite(target) & ~_is_finite(image)
        inner_state = optax.tree.where(backed_off, state.inner_state, inner_state)
        updates = optax.tree.sub(target, params)
        return updates, AccelerateState(with_momenta(inner_state, mixed), mixer)

    return optax.GradientTransformationExtraArgs(init, update)


def _is_finite(tree: optax.Params) -> Array:
    return jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()
