"""Computing many scalars in one kernel.

XLA compiles a kernel for each scalar that is stored, and repeats in it all the steps
that led there. As the entries of one array, they share a kernel and those steps.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxaap._tracing.barriers import stored

Tree = TypeVar("Tree")


def together(tree: Tree) -> Tree:
    """Return `tree`, with its scalars computed at once. No derivative passes."""
    packed, unpack = _pack(tree)
    return unpack((stored(packed[0]), packed[1]))


def while_loop(
    goes_on: Callable[[Tree], Array], turn: Callable[[Tree], Tree], start: Tree
) -> Tree:
    """`lax.while_loop`, which carries the scalars as one array."""
    packed, unpack = _pack(start)
    step = lambda carry: _pack(turn(unpack(carry)))[0]
    return unpack(lax.while_loop(lambda carry: goes_on(unpack(carry)), step, packed))


def _pack(tree: Any) -> tuple[Any, Callable[[Any], Any]]:
    leaves, structure = jax.tree.flatten(tree)
    dtypes = {i: leaf.dtype for i, leaf in enumerate(leaves) if _is_number(leaf)}
    word = np.dtype(f"int{max([32, *(8 * d.itemsize for d in dtypes.values())])}")
    words, places = jnp.zeros(len(dtypes), word), np.arange(len(dtypes), dtype=np.int32)
    for place, i in enumerate(dtypes):
        words = lax.select(
            places == place, lax.broadcast(_encode(leaves[i], word), words.shape), words
        )
    rest = [None if i in dtypes else leaf for i, leaf in enumerate(leaves)]

    def unpack(packed: Any) -> Any:
        words, leaves = packed[0], list(packed[1])
        for place, (i, dtype) in enumerate(dtypes.items()):
            leaves[i] = _decode(lax.index_in_dim(words, place, keepdims=False), dtype)
        return jax.tree.unflatten(structure, leaves)

    return (words, rest), unpack


def _is_number(leaf: Array) -> bool:
    return not leaf.ndim and leaf.dtype in (bool, np.int32, np.float32, np.float64)


def _encode(leaf: Array, word: np.dtype) -> Array:
    if jnp.issubdtype(leaf.dtype, jnp.floating):
        bits = np.dtype(f"int{8 * leaf.dtype.itemsize}")
        leaf = lax.bitcast_convert_type(lax.stop_gradient(leaf), bits)
    return lax.convert_element_type(leaf, word)


def _decode(word: Array, dtype: np.dtype) -> Array:
    if not jnp.issubdtype(dtype, jnp.floating):
        return lax.convert_element_type(word, dtype)
    bits = lax.convert_element_type(word, np.dtype(f"int{8 * dtype.itemsize}"))
    return lax.bitcast_convert_type(bits, dtype)
