"""The user's `linear_solve`, traced at the call as any other function of theirs is."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
from jax.tree_util import Partial

from jaxaap._jax.functions import trace_with_shapes
from jaxaap._jax.jaxprs import hoist_closure
from jaxaap._jax.linear import is_transposable, linearize
from jaxaap._linalg.space import PyTree, Space
from jaxaap._linalg.sparse_lu import SparseLU
from jaxaap._linalg.vectors import Vector
from jaxaap._user_functions import TracedMap, image_and_aux

# Returns about the solution for a right-hand side, with the matrix at a point.
Inverse = Callable[[Any, Any], Any]


class Inverses(NamedTuple):
    forward: Inverse
    transposed: Inverse

    def on_vectors(self, space: Space, like: Vector) -> "Inverses":
        """Return pytrees that take the vectors of `space`, and close over no array."""
        tree = space.to_tree(like)

        def forward(x: Vector, b: Vector) -> Vector:
            return space.to_vector(self.forward(space.to_tree(x), space.to_tree(b)))

        def transposed(x: Vector, b: Vector) -> Vector:
            (rhs,) = jax.linear_transpose(space.to_vector, tree)(b)
            u = self.transposed(space.to_tree(x), rhs)
            return jax.linear_transpose(space.to_tree, like)(u)[0]

        def hoisted(inverse: Inverse) -> Inverse:
            pure, constants = hoist_closure(inverse, like, like)
            return Partial(pure, constants)

        return Inverses(hoisted(forward), hoisted(transposed))


def trace_linear_solve(
    linear_solve: Any,
    g: Any,
    traced: TracedMap,
    args: tuple,
    has_aux: bool,
    is_root: bool,
) -> Inverses | None:
    """Trace `linear_solve` on the Jacobian of g if it `is_root`, or on I - dg/dx."""
    if linear_solve is None:
        return None

    def inverse(transposes: bool, g: Any, x: PyTree, b: PyTree, *args: Any) -> PyTree:
        jacobian = linearize(lambda x: image_and_aux(has_aux, "x0", g, x, *args)[0], x)
        less = lambda v: jax.tree.map(lambda u, ju: u - ju, v, jacobian(v))
        apply = jacobian if is_root else less
        if isinstance(linear_solve, SparseLU):
            return linear_solve(apply, b, transposes)
        if transposes:
            if not is_transposable(apply, x):
                return b  # Reverse mode will say why it cannot be.
            transposed = jax.linear_transpose(apply, x)
            apply = lambda v: transposed(v)[0]
        return Space.of(x, "x0").conform(
            linear_solve(apply, b), "linear_solve(apply, b)"
        )

    trace = lambda adapter: trace_with_shapes(adapter, g, (traced.x, traced.x), args)[0]
    return Inverses(trace(partial(inverse, False)), trace(partial(inverse, True)))
