"""Loops and branches that stay cheap under `vmap`."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr

from jaxaap._jax.jaxprs import hoist_closure, is_jit_disabled
from jaxaap._jax.meshes import (
    is_self_contained,
    may_be_sharded,
    typed_mesh,
    varying_like,
)
from jaxaap._jax.xla import expects_cpu, where

State = TypeVar("State")

# A batch is taken in this many groups at most, of at least so many members.
_GROUPS, _FEWEST = 16, 128
# On a GPU a group of fewer entries than this takes no less time.
_GPU_ENTRIES = 2**24


@jax.custom_batching.custom_vmap
def batch_max(value: Array) -> Array:
    """Return the largest `value` over all enclosing `vmap`s, itself not batched.

    A loop on a batched condition selects over its whole carry at every step, and its
    counters become batched, which turns ring buffer writes into scatters.
    """
    return value


@batch_max.def_vmap
def _reduce_batch(size: int, has_axis: Any, value: Array) -> tuple[Array, bool]:
    if not size:
        return jnp.zeros(value.shape[1:], value.dtype), False
    return batch_max(value.max(0) if has_axis[0] else value), False


@jax.custom_batching.custom_vmap
def is_batched(value: Array) -> Array:
    """Whether `value` varies over an enclosing `vmap`: a constant, which XLA folds."""
    return jnp.array(False)


@is_batched.def_vmap
def _found_batch(size: int, has_axis: Any, value: Array) -> tuple[Array, bool]:
    return (jnp.array(True) if has_axis[0] else is_batched(value)), False


def in_loop(goes_on: Array) -> Array:
    """Return `goes_on` as seen inside its loop, where without a batch it is true."""
    return goes_on | jnp.logical_not(is_batched(goes_on))


@jax.custom_batching.custom_vmap
def batched_alike(tree: Any) -> Any:
    """Return `tree`, with every leaf batched if one is.

    `vmap` traces a loop anew each time that it finds more of its carry to be batched.
    """
    return tree


@batched_alike.def_vmap
def _spread(size: int, has_axis: Any, tree: Any) -> tuple[Any, Any]:
    tree = batched_alike(broadcast_batch(size, has_axis[0], tree))
    return tree, jax.tree.map(lambda _: True, tree)


def broadcast_batch(size: int, has_axis: Any, tree: Any) -> Any:
    """In a batching rule, give every leaf the batch axis."""
    spread = lambda has, leaf: leaf if has else lax.broadcast(leaf, [size])
    return jax.tree.map(spread, has_axis, tree)


def while_any(
    goes_on: Callable[[State], Array],
    step: Callable[[Array, State], State],
    carry: State,
    reads: Any = (),
) -> State:
    """Repeat `step(number, carry)` while any member of a batch `goes_on`.

    The step must leave alone the members that do not. Its number is shared by the
    batch, so a write at that index is no scatter. `reads` are the values that it closes
    over, where they may vary over devices on which the first carry does not.
    """
    sources = carry, reads
    carry = varying_like(carry, sources)
    if not (typed_mesh(sources) or is_jit_disabled()):
        carry = batched_alike(carry)

    # `vmap` goes through a loop's body twice, but through a `jit` only once.
    @jax.jit
    def body(pair: tuple[Array, State]) -> tuple[Array, State]:
        return pair[0] + 1, varying_like(step(*pair), sources)

    first = jax.numpy.int32(0), carry
    return lax.while_loop(lambda pair: batch_max(goes_on(pair[1])), body, first)[1]


def for_stragglers(
    function: Callable[[State], State], state: State, is_needed: Array
) -> State:
    """Return `function(state)`, which must be `state` unless it `is_needed`.

    If no member needs it, it is not run, and its memory is never touched. Under `vmap`
    those that do are gathered in groups, so that time and memory follow their number.
    """
    # The constants may vary over devices that nevertheless share the state.
    state = varying_like(state, (state, is_needed))
    run, given = hoist_closure(function, state)
    jaxpr = jax.make_jaxpr(run)(given, state).jaxpr
    if jaxpr.effects:  # See `if_any`, whose loop would only add equations here.
        return run(given, state)
    if not _may_have_own_rule(jaxpr, (given, state)):
        return if_any(partial(run, given), state, is_needed)

    @jax.custom_batching.custom_vmap
    def selectively(given: Any, state: State, is_needed: Array) -> State:
        return if_any(partial(jax.jit(run), given), state, is_needed)

    @selectively.def_vmap
    def _(size: int, has_axis: Any, given: Any, *rest: Any) -> tuple[State, Any]:
        state, is_needed = broadcast_batch(size, tuple(has_axis[1:]), rest)
        axes = jax.tree.map(lambda has: 0 if has else None, has_axis[0])
        batched = jax.vmap(run, (axes, 0))
        if group := _group_size(size, given, state):
            state = _in_groups(batched, given, has_axis[0], state, is_needed, group)
        else:
            state = if_any(partial(batched, given), state, is_needed.any())
        return state, jax.tree.map(lambda _: True, state)

    return selectively(given, state, is_needed)


def if_any(function: Callable[[State], State], state: State, is_needed: Array) -> State:
    """Apply `function` to a whole batch if any member needs it, and else to none."""
    state = varying_like(state, (state, is_needed))
    run = jax.jit(lambda state: varying_like(function(state), state), inline=True)
    is_needed = batch_max(is_needed)
    if is_jit_disabled() or not run.trace(state).jaxpr.effects:
        return lax.cond(is_needed, run, lambda state: state, state)
    # `vmap` refuses an `io_callback` in a `cond`, but not in a loop of one step.
    step = lambda carry: (carry[0] & False, run(carry[1]))
    return lax.while_loop(lambda carry: carry[0], step, (is_needed, state))[1]


def where_due(is_due: Array, make: Callable[[], State], otherwise: State) -> State:
    """Return `make()` where it is due. A batch skips it if no member needs it."""
    choose = lambda new, old: where(is_due, new, old)
    return if_any(lambda old: jax.tree.map(choose, make(), old), otherwise, is_due)


def one_by_one(is_due: Array, make: Callable[[], State], otherwise: State) -> State:
    """Like `where_due`, in the memory of one member however many there are."""
    pure, constants = hoist_closure(make)
    given = (constants, is_due, otherwise)
    jaxpr = jax.make_jaxpr(pure)(constants).jaxpr
    if not _may_have_own_rule(jaxpr, given):
        return where_due(is_due, make, otherwise)

    @jax.custom_batching.sequential_vmap
    def alone(constants: list, is_due: Array, otherwise: State) -> State:
        return lax.cond(is_due, lambda: pure(constants), lambda: otherwise)

    return if_any(lambda _: alone(*given), otherwise, is_due)


def _may_have_own_rule(jaxpr: Jaxpr, inputs: Any) -> bool:
    """A batching rule of ours knows no axis by name, and in JAX 0.10 no `Ref`."""
    return is_self_contained(jaxpr) and _is_on_one_device(inputs)


def _is_on_one_device(tree: Any) -> bool:
    return not (may_be_sharded(tree) or typed_mesh(tree))


def _group_size(size: Any, given: Any, state: Any) -> int:
    """Return the members of a group, or zero if the batch is to be taken whole."""
    entries, fewest = sum(u.size for u in jax.tree.leaves(state)), _FEWEST
    if not (_is_on_one_device((given, state)) and isinstance(entries, int) and entries):
        return 0
    if not expects_cpu():
        fewest = max(fewest, _GPU_ENTRIES * size // entries)
    return max(size // _GROUPS, fewest) if size >= 2 * fewest else 0


def _in_groups(
    run: Callable, given: Any, has_axis: Any, state: State, is_needed: Array, size: int
) -> State:
    def take_group(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, is_waiting = carry
        # Spare places repeat the first member, whose result they then write again.
        (members,) = jnp.nonzero(is_waiting, size=size, fill_value=is_waiting.argmax())
        take = lambda u: u[members]
        few = jax.tree.map(lambda b, u: take(u) if b else u, has_axis, given)
        results = run(few, jax.tree.map(take, state))
        state = jax.tree.map(lambda u, v: u.at[members].set(v), state, results)
        return state, is_waiting.at[members].set(False)

    is_left = lambda carry: batch_max(carry[1].any())
    return lax.while_loop(is_left, take_group, (state, is_needed))[0]
