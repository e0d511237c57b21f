"""An optax transformation that accelerates another."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxaap._linalg.vectors import all_true
from jaxaap._methods.base import Method
from jaxaap._methods.picard import Picard
from jaxaap._mixer.mixer import mixer_init, mixer_update

# Momentum is part of the point: mixed parameters beside an unmixed one diverge. Only
# averages of gradients are listed, since a mixed second moment could be negative. This
# table shapes stored states, so a new row would make old checkpoints unreadable.
_FIELDS = {
    optax.TraceState: "trace",
    optax.EmaState: "ema",
    optax.ScaleByAdamState: "mu",
    optax.ScaleByAmsgradState: "mu",
    optax.ScaleByBeliefState: "mu",
    optax.ScaleByLionState: "mu",
    optax.ScaleByNovogradState: "mu",
}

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


class AccelerateState(NamedTuple):
    """The inner optimizer's state and the mixer's. Checkpoints hold these names."""

    inner_state: optax.OptState
    mixer: Any


def accelerate(
    optimizer: optax.GradientTransformation, method: Method | None = None
) -> optax.GradientTransformationExtraArgs:
    """Accelerate `optimizer` by treating its step as the map g(x) = x + update(x).

    One update is one evaluation of g. If the optimizer has momentum, that is part of x
    and is mixed too. The methods assume that g is the same map each time. Minibatch
    noise breaks that, and they do harm. So may an optimizer that adapts as it goes,
    such as Adam or L-BFGS, and for those `init` warns.

    Args:
        optimizer: A whole optimizer, whose updates are ready to be added to the
            parameters. Extra arguments of `update` are passed on to it.
        method: As in `mixer_init`.

    Returns:
        A transformation whose `update` needs `params`.

    Examples:
        >>> import optax
        >>> optimizer = jaxaap.accelerate(optax.sgd(0.1))
        >>> x, state = 0.0, optimizer.init(0.0)
        >>> for _ in range(3):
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
        if not isinstance(method, Picard):
            _warn_of_other_memory(inner_state)
        return AccelerateState(
            inner_state, mixer_init(method, _point(params, inner_state))
        )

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
        plain = optax.apply_updates(params, steps)
        point, image = _point(params, state.inner_state), _point(plain, inner_state)
        if searches := has_line_search(inner_state):
            # Where the loss is not finite a search stands still, as at a solution.
            is_valid = jnp.isfinite(extra_args["value"])
            image = jax.tree.map(lambda u: jnp.where(is_valid, u, jnp.nan), image)
        (target, mixed), mixer = mixer_update(method, point, image, state.mixer)
        if jax.tree.leaves(inner_state):
            # The safeguard takes back the point, but not a NaN in the optimizer.
            backed_off = _all(jnp.isfinite, target) & ~_all(jnp.isfinite, image)
            inner_state = optax.tree.where(backed_off, state.inner_state, inner_state)
        if searches:
            # It has kept the loss and gradient of its own next point.
            has_stayed = _all(_is_same_step, target, image[0], point[0])
            inner_state = forget_value(inner_state, ~has_stayed)
        updates = optax.tree.sub(target, params)
        return updates, AccelerateState(with_momenta(inner_state, mixed), mixer)

    return optax.GradientTransformationExtraArgs(init, update)


def _point(params: optax.Params, inner_state: optax.OptState) -> tuple:
    """A momentum vanishes at the solution, so its rounding sets no floor for a mix."""
    widened = lambda u: u.astype(jnp.float32) if u.dtype.itemsize < 4 else u
    return jax.tree.map(jnp.asarray, params), jax.tree.map(
        widened, momenta(inner_state)
    )


def _is_same_step(target: Array, image: Array, start: Array) -> Array:
    """XLA may compute the image twice, and the two may round apart."""
    rounding = jnp.finfo(target.dtype).eps * (abs(image) + abs(start))
    return abs(target - image) <= rounding


def _all(test: Callable[..., Array], *trees: optax.Params) -> Array:
    return all_true(jax.tree.leaves(jax.tree.map(test, *trees)))


def _warn_of_other_memory(inner_state: optax.OptState) -> None:
    if names := sorted(set(other_memory(inner_state))):
        warnings.warn(
            f"accelerate may slow this optimizer down or make it diverge: its state "
            f"({', '.join(names)}) changes the step in a way that a mix cannot allow "
            "for. Accelerate optax.sgd instead, or compare with the optimizer alone.",
            stacklevel=3,
        )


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
