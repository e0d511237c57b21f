"""Derivatives where the fixed points form a family, and g conserves linear totals.

Then A = I - J is singular, and every vector is one that A annuls plus one in the range
of A, which has no totals. The limit x of plain iteration from x0 solves

    x + A z = x0,    x - g(x) = 0,

for some z. Differentiating both gives a system that fixes dx:

    dx + A dz = dx0 + dJ z,    A dx = dg.

The term dJ z vanishes from the totals unless their weights depend on the parameters.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxaap._jax.meshes import varying_like
from jaxaap._linalg import vectors
from jaxaap._linalg.reductions import norm_of
from jaxaap._linalg.vectors import Operator, Vector

Pair = tuple[Vector, Vector]


def paired(matrix: Operator) -> Callable[[Pair], Pair]:
    """Return (u, z) -> (u + A z, A u). Its transpose is the same, with that of A."""
    return lambda pair: (vectors.add(pair[0], matrix(pair[1])), matrix(pair[0]))


def solve_paired(
    system: Callable[[Pair], Pair],
    rhs: Pair,
    solve: Callable[[Operator, Vector, Array], tuple[Vector, Any]],
) -> tuple[Pair, Any]:
    """Solve a `paired` system; return the solution and a stack of outcomes.

    `solve(A, b, size)` returns u with A u = b, and its outcome. The vector b holds the
    rounding of one of norm `size`. All our methods keep u in the range of A if b is.
    """
    zero = jax.tree.map(jnp.zeros_like, rhs[0])
    matrix = lambda v: system((v, zero))[1]

    def invert_on_range(b: Vector) -> tuple[Vector, Vector, Any]:
        """Return the part of b in the range of A, and its preimage there."""
        size = norm_of(b)

        def step(last: Pair, _: None) -> tuple[Pair, Any]:
            u, report = solve(matrix, last[1], size)
            return varying_like((last[1], u), last), report

        start = varying_like((b, matrix(b)), rhs)
        (part, preimage), reports = lax.scan(step, start, length=2)
        return part, preimage, reports

    # The first pass finds y with A y = rhs[1]. The second splits rhs[0] - y into A z
    # and the rest, so u = rhs[0] - A z. In loops, the solver is compiled once.
    def solve_once(carry: tuple[Vector, Pair], _: None) -> tuple[Any, Any]:
        part, preimage, reports = invert_on_range(carry[0])
        solution = (vectors.subtract(rhs[0], part), preimage)
        return (vectors.subtract(rhs[0], preimage), solution), reports

    (_, solution), reports = lax.scan(
        solve_once, varying_like((rhs[1], rhs), rhs), length=2
    )
    return solution, reports
