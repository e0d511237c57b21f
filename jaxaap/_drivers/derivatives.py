"""Giving a computed fixed point the derivatives of the true one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxaap._drivers.adjoints import Adjoint
from jaxaap._linalg.space import Space
from jaxaap._linalg.vectors import Vector

Result = tuple[Vector, Any]


def attach_derivatives(
    g: Callable[[list, Vector], Result],
    parameters: list,
    result: Result,
    adjoint: Adjoint,
    space: Space,
) -> Result:
    """Return `result`, a fixed point of g(parameters, x) and the aux there, unchanged.

    Its tangent solves dx = J dx + dg, where dg is the change in g at a fixed x. The
    rule is itself differentiable, which gives reverse mode and higher orders.
    """

    @jax.custom_jvp
    def fixed_point(parameters: list, result: Result, adjoint: Adjoint) -> Result:
        return result

    def rule(primals: Any, tangents: Any) -> tuple[Result, Result]:
        parameters, _, adjoint = primals
        x, aux = fixed_point(*primals)
        dg, direct_aux = _push_forward(lambda p: g(p, x), parameters, tangents[0])
        _, linear_g = jax.linearize(lambda x: g(parameters, x), x)
        dx = adjoint._solve(lambda v: linear_g(v)[0], dg, space)
        if aux is None:
            return (x, aux), (dx, None)
        return (x, aux), (dx, jax.tree.map(_add, direct_aux, linear_g(dx)[1]))

    fixed_point.defjvp(rule, symbolic_zeros=True)
    return fixed_point(parameters, result, adjoint)


def _push_forward(function: Callable[[list], Any], inputs: list, tangents: list) -> Any:
    """Differentiate in those inputs alone that have a tangent; data often has none."""
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

    def of_moving(values: dict) -> Any:
        return function([values.get(i, fixed) for i, fixed in enumerate(inputs)])

    return jax.jvp(of_moving, ({i: inputs[i] for i in moving},), (moving,))[1]


def _add(a: Any, b: Any) -> Any:
    """Add tangents. Those of integers are empty placeholders."""
    return a + b if jnp.issubdtype(a.dtype, jnp.inexact) else a
