"""Keeping a loop's scalars in a few short vectors.

XLA makes a kernel for each scalar that it has to store, and works out anew in each
what they share. A short vector of them is one kernel.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxaap._jax.barriers import stored
from jaxaap._jax.closures import is_jit_disabled
from jaxaap._jax.meshes import typed_mesh

Tree = TypeVar("Tree")

# XLA fuses a concatenation of no more operands than this.
_LANES = 8
_TINY = 3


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


def settled(decision: Tree) -> Tree:
    """Compute some scalars once for all their readers. No derivative goes through."""
    packed, unpack = pack(lax.stop_gradient(decision), is_stored=True)
    return unpack(packed)


def pays_to_pack(state: list[Array]) -> bool:
    """Tiny states come in huge batches, where the copies of packing would dominate."""
    size = sum(leaf.size for leaf in state)
    return not isinstance(size, int) or size > _TINY


def packed_while_loop(goes_on: Callable, turn: Callable, carry: Any) -> Any:
    """`lax.while_loop` on a pair, with the scalars of its first item packed.

    Under `vmap` packed scalars are batched together, so shared counters go second.
    """
    first, unpack = pack(carry[0])
    opened = lambda carry: (unpack(carry[0]), carry[1])

    def packed_turn(carry: Any) -> Any:
        first, second = turn(opened(carry))
        return pack(first)[0], second

    is_open = lambda carry: goes_on(opened(carry))
    return opened(lax.while_loop(is_open, packed_turn, (first, carry[1])))


def pack(tree: Tree, is_stored: bool = False) -> tuple[Any, Callable[[Any], Tree]]:
    """Return the vectors and the other leaves, and the function that undoes this."""
    leaves, structure = jax.tree.flatten(tree)
    places = [i for i, leaf in enumerate(leaves) if _is_packable(leaf)]
    # On a typed mesh, each scalar has its own way of varying over devices.
    if not places or is_jit_disabled() or typed_mesh(tree):
        return stored(tree) if is_stored else tree, lambda tree: tree
    flags = [i for i in places if leaves[i].dtype == bool]
    numbers = {i: leaves[i].dtype for i in places if i not in flags}
    # A float64 holds any other scalar as it is, and a TPU cannot cast its bits.
    lane = np.dtype(np.float64 if np.float64 in numbers.values() else np.int32)
    words = [_to_word(leaves[i], lane) for i in numbers]
    # The flags share a word, which is then computed in one go.
    masks = {i: np.int32(1 << bit) for bit, i in enumerate(flags)}
    bits = [lax.select(leaves[i], mask, np.int32(0)) for i, mask in masks.items()]
    words += [_to_word(reduce(lax.bitwise_or, bits), lane)] if bits else []
    stack = _stacker(is_stored)
    vectors = [stack(words[i : i + _LANES]) for i in range(0, len(words), _LANES)]

    def unpack(packed: Any) -> Tree:
        vectors, leaves = packed[0], list(packed[1])
        words = [word for vector in vectors for word in jnp.unstack(vector)]
        for (i, dtype), word in zip(numbers.items(), words, strict=False):
            leaves[i] = _from_word(word, dtype)
        shared = _from_word(words[-1], np.dtype(np.int32))
        for i, mask in masks.items():
            leaves[i] = lax.ne(lax.bitwise_and(shared, mask), np.int32(0))
        return jax.tree.unflatten(structure, leaves)

    others = [None if i in places else leaf for i, leaf in enumerate(leaves)]
    return (vectors, others), unpack


def _is_packable(leaf: Any) -> bool:
    is_scalar = isinstance(leaf, Array) and not leaf.ndim
    return is_scalar and leaf.dtype.name in ("bool", "int32", "float32", "float64")


def _to_word(scalar: Array, lane: np.dtype) -> Array:
    if lane.kind == "f" or scalar.dtype == lane:
        return lax.convert_element_type(scalar, lane)
    return lax.bitcast_convert_type(scalar, lane)


def _from_word(word: Array, dtype: np.dtype) -> Array:
    if word.dtype.kind == "f" or word.dtype == dtype:
        return lax.convert_element_type(word, dtype)
    return lax.bitcast_convert_type(word, dtype)


def _stacker(is_stored: bool) -> Callable[[list[Array]], Array]:
    @jax.custom_batching.custom_vmap
    def stack(words: list[Array]) -> Array:
        vector = lax.concatenate([lax.expand_dims(word, [0]) for word in words], 0)
        return stored(vector) if is_stored else vector

    @stack.def_vmap
    def _(size: int, is_batched: Any, words: list[Array]) -> tuple[Array, bool]:
        # XLA fuses a concatenation only if its rows are long, so the batch goes last.
        rows = [
            jnp.moveaxis(word if has_axis else lax.broadcast(word, [size]), 0, -1)
            for word, has_axis in zip(words, is_batched[0], strict=True)
        ]
        return jnp.moveaxis(stack(rows), -1, 0), True

    return stack
