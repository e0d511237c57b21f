"""A loop of unknown length that stays cheap under `vmap`, and works on any mesh."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax

from jaxaap._jax.batching import batch_max, batched_alike
from jaxaap._jax.closures import is_jit_disabled
from jaxaap._jax.meshes import typed_mesh, varying_like

Carry = TypeVar("Carry")


def while_any(
    goes_on: Callable[[Carry], Array],
    turn: Callable[[Array, Carry], Carry],
    carry: Carry,
    reads: Any = (),
) -> Carry:
    """Repeat `turn(number, carry)` while any member of a batch `goes_on`.

    The turn must leave alone the members that do not. Its number is shared by the
    batch, so a write at that index is no scatter. `reads` are the values that it closes
    over, where they may vary over devices on which the first carry does not.
    """
    sources = carry, reads
    carry = varying_like(carry, sources)
    if not (typed_mesh(sources) or is_jit_disabled()):
        carry = batched_alike(carry)

    # `vmap` goes through a loop's body twice, but through a `jit` only once.
    @jax.jit
    def body(pair: tuple[Array, Carry]) -> tuple[Array, Carry]:
        return pair[0] + 1, varying_like(turn(*pair), sources)

    first = jax.numpy.int32(0), carry
    return lax.while_loop(lambda pair: batch_max(goes_on(pair[1])), body, first)[1]
