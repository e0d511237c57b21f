"""Convolutions in the layout that XLA runs quickly inside a loop.

On a CPU it has fast kernels only for channels last and a kernel of (..., in, out), and
it converts other layouts only outside loops. Every transposed convolution has another,
as has Equinox's, and would take over ten times as long.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, primitives

from jaxaap._jax.closures import equations
from jaxaap._jax.platforms import expects_cpu
from jaxaap._jax.rewriting import with_replaced


def with_fast_convolutions(function: Callable[[Any], Any], x: Any) -> Callable:
    """Return `function` for inputs like x, with its convolutions in that layout."""
    return with_replaced(function, x, _in_fast_layout) if expects_cpu() else function


def convolves(function: Callable[[Any], Any], x: Any) -> bool:
    return any(map(_is_convolution, equations(function, x)))


def _is_convolution(eqn: JaxprEqn) -> bool:
    return eqn.primitive is primitives.conv_general_dilated_p


def _in_fast_layout(eqn: JaxprEqn) -> Callable[..., Array] | None:
    avals: list[Any] = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    if not _is_convolution(eqn) or any(any(aval.sharding.spec) for aval in avals):
        return None
    given = eqn.params["dimension_numbers"]
    last = len(given.lhs_spec) - 1
    image, kernel = (0, last, *range(1, last)), (last, last - 1, *range(last - 1))
    fast = lax.ConvDimensionNumbers(image, kernel, image)
    if given == fast:
        return None

    def moved(array: Array, old: Sequence[int], new: Sequence[int]) -> Array:
        return lax.transpose(array, np.take(old, np.argsort(new)).tolist())

    def convolve(*operands: Array) -> Array:
        params = eqn.params | {"dimension_numbers": fast}
        result = eqn.primitive.bind(*map(moved, operands, given, fast), **params)
        return moved(result, fast.out_spec, given.out_spec)

    return jax.jit(convolve)
