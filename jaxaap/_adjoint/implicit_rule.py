"""Giving a computed fixed point the derivatives of the true one."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxaap._adjoint.adjoints import Adjoint, Phantom, conserves
from jaxaap._adjoint.solvers import FEW_UNKNOWNS, Inverter
from jaxaap._jax.jaxprs import is_ref
from jaxaap._jax.linear import linearize
from jaxaap._jax.meshes import on_mesh_of
from jaxaap._jax.rules import is_smooth
from jaxaap._linalg import vectors
from jaxaap._linalg.vectors import Vector

Result = tuple[Vector, Any]


def attach_derivatives(
    g: Callable[[list, Vector], Result],
    parameters: list,
    start: Vector,
    result: Result,
    get_adjoint: Callable[[], Adjoint],
    inverter: Inverter,
) -> Result:
    """Return `result`, a fixed point of g(parameters, x) and the aux there, unchanged.

    Its tangent solves dx = J dx + dg, where dg is the change in g at a fixed x. The
    rule is itself differentiable, which gives reverse mode and higher orders. Infinite
    entries of x count as constants. `start` matters only among points that are not
    isolated.
    """
    # The rule may be traced later, when references have changed and the tracers that
    # it closes over are gone. So all that it reads goes in as values.
    are_refs = list(map(is_ref, parameters))
    parameters = [p[...] if is_ref(p) else p for p in parameters]

    def smooth_g(values: list, x: Vector) -> tuple[Vector, list]:
        pairs = zip(values, are_refs, strict=True)
        image, aux = g([jax.new_ref(v) if was_ref else v for v, was_ref in pairs], x)
        return image, list(filter(is_smooth, jax.tree.leaves(aux)))

    @jax.custom_jvp
    def fixed_point(parameters: list, start: Any, result: Result, *_: Any) -> Result:
        return _unless_differentiated(result, (parameters, start))

    def rule(primals: Any, tangents: Any) -> tuple[Result, Result]:
        parameters, start, _, get_adjoint, inverter = primals
        x, aux = fixed_point(*primals)
        adjoint = get_adjoint()
        derive = partial(_linearize, inverter.is_exact)
        push_forward = partial(_push_forward, derive)
        in_parameters = partial(push_forward, inputs=parameters, tangents=tangents[0])
        with on_mesh_of(x):
            finite_part = _zeroing_infinite(x)
            dg, d_aux = in_parameters(lambda p: smooth_g(p, x))
            linear_g = derive(partial(smooth_g, parameters), x)
            jacobian = lambda v: finite_part(linear_g(finite_part(v))[0])
            if isinstance(adjoint, Phantom):
                dx = adjoint._solve(jacobian, finite_part(dg))
            elif not adjoint.conserved:
                if any(not isinstance(u, SymbolicZero) for u in tangents[1]):
                    # The start matters if I - J is singular, so it shares in the NaN.
                    dg = vectors.add(dg, push_forward(list, start, tangents[1]), 0.0)
                    inverter = replace(inverter, has_moved=jnp.array(True))
                dx = inverter.solve(adjoint, jacobian, finite_part(dg), x)
            else:  # The system is derived in `conservation`.
                solve = partial(inverter.solve, adjoint, jacobian, x=x)
                path = finite_part(vectors.subtract(start, x))
                _, z = solve((path, jax.tree.map(jnp.zeros_like, x)))
                along_z = lambda p: derive(lambda x: smooth_g(p, x)[0], x)(z)
                d_start = push_forward(list, start, tangents[1])
                shift = vectors.add(d_start, in_parameters(along_z))
                dx, _ = solve((finite_part(shift), finite_part(dg)))
            dx = finite_part(dx)
            if d_aux:
                d_aux = jax.tree.map(jnp.add, d_aux, linear_g(dx)[1])
        return (x, aux), (dx, _tangent_of(aux, d_aux))

    fixed_point.defjvp(rule, symbolic_zeros=True)
    adjoint = get_adjoint()
    is_watched = (
        getattr(adjoint, "strict", False) and vectors.count(start) <= FEW_UNKNOWNS
    )
    start = start if conserves(adjoint) or is_watched else []
    return fixed_point(parameters, start, result, get_adjoint, inverter)


def _linearize(is_exact: bool, function: Callable, x: Any) -> Callable:
    try:
        return linearize(function, x, is_exact)
    except Exception as error:
        error.add_note(
            "jaxaap could not differentiate the function that you gave it. If you know "
            "an equation f(x, *args) = 0 that the solution satisfies, pass "
            "adjoint=jaxaap.Implicit(residual=f)."
        )
        raise


@jax.custom_vjp
def _unless_differentiated(result: Result, inputs: Any) -> Result:
    """Where JAX drops the implicit rule, the derivative would be zero in silence."""
    return result


def _refuse(*_: Any) -> NoReturn:
    raise NotImplementedError(
        f"JAX {jax.__version__} has dropped the derivative rule of a solve, as 0.10 "
        "does in a second derivative through scan. Use JAX 0.12, or take the inner "
        "derivative in forward mode, as in jax.jacrev(jax.jacfwd(f))."
    )


_unless_differentiated.defvjp(_refuse, _refuse)


def _zeroing_infinite(x: Vector) -> Callable[[Vector], Vector]:
    """Return a function that zeroes a vector where x is infinite, NaN or not."""
    # JAX cannot differentiate a linear solve whose matrix reads x only to test it.
    masks = list(map(jnp.isinf, x))
    return lambda v: [jnp.where(m, 0, u) for m, u in zip(masks, v, strict=True)]


def _push_forward(
    derive: Callable, function: Callable[[list], Any], inputs: list, tangents: list
) -> Any:
    """Differentiate in those inputs alone that have a tangent; data often has none."""
    moving = {
        i: tangent
        for i, tangent in enumerate(tangents)
        if is_smooth(inputs[i]) and not isinstance(tangent, SymbolicZero)
    }

    def of_moving(values: dict) -> Any:
        return function([values.get(i, fixed) for i, fixed in enumerate(inputs)])

    return derive(of_moving, {i: inputs[i] for i in moving})(moving)


def _tangent_of(tree: Any, smooth_tangents: list) -> Any:
    """Complete the tangents with the empty placeholders that integers take."""
    supply = iter(smooth_tangents)
    placeholder = lambda leaf: zero_from_primal(leaf, symbolic_zeros=True)
    return jax.tree.map(
        lambda u: next(supply) if is_smooth(u) else placeholder(u), tree
    )
