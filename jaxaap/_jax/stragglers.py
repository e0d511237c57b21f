"""Running a costly function on only those members of a batch that need it."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr

from jaxaap._jax.batching import batch_max
from jaxaap._jax.closures import hoist_closure, is_jit_disabled
from jaxaap._jax.meshes import (
    is_self_contained,
    may_be_sharded,
    typed_mesh,
    varying_like,
)
from jaxaap._jax.platforms import expects_cpu
from jaxaap._jax.scalars import where

State = TypeVar("State")

# A batch is taken in this many groups at most, of at least so many members.
_GROUPS, _FEWEST = 16, 128
# On a GPU a group of fewer entries than this takes no less time.
_GPU_ENTRIES = 2**24


def for_stragglers(
    function: Callable[[Any, State], State], inputs: Any, state: State, is_needed: Array
) -> State:
    """Return `function(inputs, state)`, which must be `state` unless it `is_needed`.

    If no member needs it, it is not run, and its memory is never touched. Under `vmap`
    those that do are gathered in groups, so that time and memory follow their number.
    """
    # The constants may vary over devices that nevertheless share the state.
    state = varying_like(state, (inputs, state, is_needed))
    pure, constants = hoist_closure(lambda pair: function(*pair), (inputs, state))
    run = lambda given, state: pure(given[0], (given[1], state))
    given = (constants, inputs)
    jaxpr = jax.make_jaxpr(run)(given, state).jaxpr
    if jaxpr.effects:  # See `if_any`, whose loop would only add weight here.
        return run(given, state)
    if not _may_have_own_rule(jaxpr, (given, state)) or typed_mesh((given, state)):
        return if_any(partial(run, given), state, is_needed)

    @jax.custom_batching.custom_vmap
    def selectively(given: Any, state: State, is_needed: Array) -> State:
        return if_any(partial(jax.jit(run), given), state, is_needed)

    @selectively.def_vmap
    def _(size: int, is_batched: Any, given: Any, *rest: Any) -> tuple[State, Any]:
        spread = lambda has_axis, u: u if has_axis else lax.broadcast(u, [size])
        state, is_needed = jax.tree.map(spread, tuple(is_batched[1:]), rest)
        axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, is_batched[0])
        batched = jax.vmap(run, (axes, 0))
        if group := _group_size(size, given, state):
            state = _in_groups(batched, given, is_batched[0], state, is_needed, group)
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
    # `vmap` refuses an `io_callback` in a `cond`, but not in a loop of one turn.
    turn = lambda carry: (carry[0] & False, run(carry[1]))
    return lax.while_loop(lambda carry: carry[0], turn, (is_needed, state))[1]


def where_due(is_due: Array, make: Callable[[], State], otherwise: State) -> State:
    """Return `make()` where it is due. A batch skips it if no member needs it."""
    choose = lambda new, old: where(is_due, new, old)
    return if_any(lambda old: jax.tree.map(choose, make(), old), otherwise, is_due)


def one_by_one(is_due: Array, make: Callable[[], State], otherwise: State) -> State:
    """Like `where_due`, in the memory of one member however many there are."""
    pure, constants = hoist_closure(lambda _: make(), None)
    given = (constants, is_due, otherwise)
    jaxpr = jax.make_jaxpr(pure)(constants, None).jaxpr
    if not _may_have_own_rule(jaxpr, constants) or typed_mesh(given):
        return where_due(is_due, make, otherwise)

    @jax.custom_batching.sequential_vmap
    def alone(constants: list, is_due: Array, otherwise: State) -> State:
        return lax.cond(is_due, lambda: pure(constants, None), lambda: otherwise)

    return if_any(lambda _: alone(*given), otherwise, is_due)


def _may_have_own_rule(jaxpr: Jaxpr, inputs: Any) -> bool:
    """A batching rule of ours knows no axis by name, and in JAX 0.10 no `Ref`."""
    return is_self_contained(jaxpr) and not may_be_sharded(inputs)


def _group_size(size: Any, given: Any, state: Any) -> int:
    """Return the members of a group, or zero if the batch is to be taken whole."""
    entries, fewest = sum(u.size for u in jax.tree.leaves(state)), _FEWEST
    is_plain = not (may_be_sharded((given, state)) or typed_mesh((given, state)))
    if not (is_plain and isinstance(entries, int) and entries):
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
